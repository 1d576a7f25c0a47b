//! The rule for `run_dir`: nobody but the router's user should be able to put anything in it. Whoever could would
//! be able to pose as a plane, or to have a privileged process follow a link.

use std::fs::{self, DirBuilder, Permissions};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use log::warn;
use nix::sys::stat::{Mode, umask};
use nix::unistd::Uid;

const OTHERS_WRITE: u32 = 0o022;
const STICKY: u32 = 0o1000;
/// The names that a router trusts are made of these. The journal is checked as it is opened.
const STEMS: [&str; 4] = ["router", "dataplane", "controlplane", "reload"];
const ENDINGS: [&str; 4] = ["lock", "sock", "cmd", "cmd.lock"];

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
    if ![Some(0), Some(us.as_raw()), patron].contains(&Some(owner)) {
        warn!(
            "run_dir {dir} belongs to user {owner}, who could take the router over: run \
             `chown {us} {dir}`, or name a directory that does not exist yet"
        );
    }
    if mode & OTHERS_WRITE == 0 {
        return Ok(());
    }
    if mode & STICKY != 0 {
        // It is not ours to close, but nobody can replace what we have put there.
        if let Some(path) = planted(run_dir, us).next() {
            bail!("{} is another user's: name a run_dir that is not shared", path.display());
        }
        warn!(
            "run_dir {dir} is shared: other users could keep the router from starting, or pose as a plane that is away"
        );
        return Ok(());
    }
    fs::set_permissions(run_dir, Permissions::from_mode(mode & !OTHERS_WRITE))
        .and_then(|()| planted(run_dir, us).try_for_each(fs::remove_file))
        .with_context(|| format!("other users can write to run_dir {dir}"))?;
    warn!("other users could write to run_dir {dir}; now they cannot");
    Ok(())
}

/// Other users' files and links under the names that a router trusts.
fn planted(run_dir: &Path, us: Uid) -> impl Iterator<Item = PathBuf> {
    let names = STEMS.iter().flat_map(|stem| ENDINGS.map(|ending| format!("{stem}.{ending}")));
    let is_theirs = move |path: &PathBuf| {
        fs::symlink_metadata(path).is_ok_and(|about| about.uid() != us.as_raw())
    };
    names.map(|name| run_dir.join(name)).filter(is_theirs)
}
