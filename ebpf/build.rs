//! Compiles the XDP program. `CLANG` names the compiler.

use std::env;
use std::error::Error;
use std::process::Command;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".into());
    // Debian keeps <asm/types.h> where only the host's own target looks.
    let host_headers = format!("/usr/include/{}-linux-gnu", env::var("CARGO_CFG_TARGET_ARCH")?);
    let status = Command::new(&clang)
        .args(["-target", "bpf", "-std=gnu11", "-O2", "-g", "-Wall", "-Wextra", "-Werror"])
        .args(["-idirafter", &host_headers, "-c", "bpf/steer.c", "-o"])
        .arg(env::var("OUT_DIR")? + "/steer.o")
        .status()
        .map_err(|error| format!("cannot run {clang} ({error}): `make setup` installs it"))?;
    if !status.success() {
        return Err("bpf/steer.c did not compile: `make setup` installs the headers".into());
    }
    Ok(())
}
