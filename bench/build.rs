//! Compiles the benchmarks' XDP programs.

use std::env;
use std::error::Error;
use std::path::Path;
use std::process::Command;

const SOURCE: &str = "src/xdp/programs.c";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={SOURCE}");
    let object = Path::new(&env::var("OUT_DIR")?).join("programs.o");
    let headers = format!("-I/usr/include/{}-linux-gnu", env::consts::ARCH);
    let status = Command::new("clang")
        .args(["-target", "bpf", "-O2", "-g", "-Wall", "-Werror", &headers, "-c", SOURCE, "-o"])
        .arg(object)
        .status()
        .map_err(|error| format!("cannot run clang ({error}): `make setup` installs it"))?;
    status.success().then_some(()).ok_or_else(|| format!("clang failed on {SOURCE}").into())
}
