//! The rule for `run_dir`: nobody but the router's user may put anything in it. Whoever could would
//! be able to pose as a plane, or to have a privileged process follow a link.

use std::fs::{self, DirBuilder, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nix::sys::stat::{Mode, umask};
use nix::unistd::Uid;

const OTHERS_WRITE: u32 = 0o022;
const STICKY: u32 = 0o1000;
/// The endings of the names that a router trusts.
const OURS: [&str; 3] = ["lock", "sock", "cmd"];

/// Makes the directory or closes it to others, and has all that this process creates be private.
pub fn secure(run_dir: &Path) -> Result<()> {
    umask(Mode::S_IRWXG | Mode::S_IRWXO);
    let dir = run_dir.display();
    let unusable = || format!("cannot use {dir}");
    DirBuilder::new().recursive(true).mode(0o700).create(run_dir).with_context(unusable)?;
    let about = fs::metadata(run_dir).with_context(unusable)?;
    let (owner, mode, us) = (about.uid(), about.mode(), Uid::effective());
    // Whoever may run this through sudo has nothing to gain.
    let patron = std::env::var("SUDO_UID").ok().and_then(|uid| uid.parse().ok());
    ensure!(
        [Some(0), Some(us.as_raw()), patron].contains(&Some(owner)),
        "run_dir {dir} belongs to user {owner}, who could take the router over: run \
         `chown {us} {dir}`, or name a directory that does not exist yet"
    );
    if mode & OTHERS_WRITE != 0 {
        ensure!(
            mode & STICKY == 0,
            "run_dir {dir} is shared with other users: name a directory of the router's own, such \
             as {}",
            run_dir.join("pith").display()
        );
        close(run_dir, mode, us)
            .with_context(|| format!("other users can write to run_dir {dir}"))?;
        log::warn!("other users could write to run_dir {dir}; now they cannot");
    }
    Ok(())
}

fn close(run_dir: &Path, mode: u32, us: Uid) -> io::Result<()> {
    fs::set_permissions(run_dir, Permissions::from_mode(mode & !OTHERS_WRITE))?;
    for entry in fs::read_dir(run_dir)? {
        let (path, about) = entry.and_then(|entry| Ok((entry.path(), entry.metadata()?)))?;
        let is_trusted = path.extension().is_some_and(|end| OURS.iter().any(|ours| end == *ours));
        if is_trusted && about.uid() != us.as_raw() {
            fs::remove_file(path)?;
        }
    }
    Ok(())
}
