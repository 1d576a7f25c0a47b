//! The Debian package, made of the binary under test and installed into a root of the test's own.

use std::fs;
use std::process::Command;

use crate::support::*;

scenarios! {
    the_package_installs_and_its_demo_runs: v2;
}

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
const UNITS: &str = "pith.service pith-dataplane.service pith-controlplane.service";

fn the_package_installs_and_its_demo_runs(net: &Net) -> Result<()> {
    let (machine, root) = (net.host("box")?, net.dir().join("root"));
    let mut build = Command::new(format!("{ROOT}/packaging/build-deb"));
    let package = machine.check(build.env("DEB_COMPRESSION", "none").arg(PITH).arg(net.dir()))?;
    let (package, root) = (package.trim(), root.display());
    // The root has no other package, and so none that this one depends on.
    let dpkg = format!("dpkg --root={root} --log=/dev/null --force-script-chrootless,depends");
    let sh = |script: &str| machine.sh(&format!("cd {root}; {script}"));
    machine.sh(&format!("mkdir -p {root}/var/lib/dpkg; {dpkg} --install {package}"))?;
    assert!(sh(&format!("dpkg-deb --field {package} Depends"))?.contains("libc6"));
    assert_eq!(sh("find etc")?, "etc\netc/pith\n", "nothing is enabled or configured");

    let story =
        sh(&format!("unshare -m sh -ec 'mount -t tmpfs hidden {ROOT}; usr/bin/pith demo'"))?;
    assert_eq!(story.matches("1000 arrived, 0 twice, 0 out of order").count(), 3, "{story}");
    sh("usr/bin/pith check -c usr/share/doc/pith/examples/router.toml
        promtool check rules usr/share/doc/pith/examples/alerts*.y*ml
        test -s usr/lib/*/wireshark/plugins/cbt.lua")?;

    let man = |page| {
        sh(&format!("LC_ALL=C.UTF-8 MANWIDTH=999 man --warnings -M usr/share/man {page} 2>&1"))
    };
    assert!(man("pith")?.contains("pith-explain(1)") && man("pith-soak")?.contains("--duration"));
    let (page, source) =
        (man("5 pith.toml")?, fs::read_to_string(format!("{ROOT}/docs/configuration.md"))?);
    assert!(!page.contains("troff:") && !page.contains("]("), "{page}");
    for key in source.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next()) {
        assert!(page.contains(key), "{key} is not in pith.toml(5)");
    }

    let offered = sh("bash -c '. usr/share/bash-completion/completions/pith
                      COMP_WORDS=(pith exp) COMP_CWORD=1; _pith pith exp pith; echo $COMPREPLY'")?;
    assert_eq!(offered, "explain\n");
    sh("grep -q explain usr/share/zsh/vendor-completions/_pith
        grep -q explain usr/share/fish/vendor_completions.d/pith.fish")?;

    // The units that every service depends on are the machine's.
    sh("cp -rn /lib/systemd/system lib/systemd")?;
    let verify =
        format!("systemd-analyze --root={root} --man=no --recursive-errors=no verify {UNITS} 2>&1");
    assert_eq!(sh(&verify)?, "");
    sh(&format!(
        "systemd-analyze --root={root} security --offline=yes --threshold=35 {UNITS} >&2"
    ))?;

    sh(&format!("{dpkg} --purge pith; test ! -e usr"))?;
    Ok(())
}
