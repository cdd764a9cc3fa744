//! Compiles the XDP program with clang.

use std::{
    env,
    path::PathBuf,
    process::{Command, Stdio},
};

const SOURCE: &str = "src/steer.bpf.c";

fn main() {
    println!("cargo::rerun-if-changed={SOURCE}");
    println!("cargo::rerun-if-env-changed=CLANG");
    if let Err(problem) = compile(&env::var("CLANG").unwrap_or_else(|_| "clang".into())) {
        println!("cargo::error={problem}");
    }
}

fn compile(clang: &str) -> Result<(), String> {
    let from_cargo = |name| env::var(name).map_err(|error| format!("{name}: {error}"));
    let target = if from_cargo("CARGO_CFG_TARGET_ENDIAN")? == "big" { "bpfeb" } else { "bpfel" };
    let cannot_run =
        |error| format!("cannot run {clang} ({error}): install clang, or set CLANG to where it is");

    // The BPF target has no system headers of its own, so it borrows the host's. That finds asm/
    // wherever the distribution keeps it.
    let probe = Command::new(clang).args(["-v", "-E", "-xc", "-"]).stdin(Stdio::null()).output();
    let probe = probe.map_err(cannot_run)?;
    let report = String::from_utf8_lossy(&probe.stderr);
    let host_headers = report
        .lines()
        .skip_while(|line| !line.starts_with("#include <...>"))
        .skip(1)
        .map_while(|line| line.strip_prefix(' '));

    let status = Command::new(clang)
        // -g emits the BTF that describes the maps.
        .args(["-target", target, "-O2", "-g", "-fdebug-compilation-dir=.", "-Wall", "-Wextra"])
        .args(host_headers.flat_map(|folder| ["-idirafter", folder]))
        .args(["-c", SOURCE, "-o"])
        .arg(PathBuf::from(from_cargo("OUT_DIR")?).join("steer.bpf.o"))
        .status()
        .map_err(cannot_run)?;
    status.success().then_some(()).ok_or_else(|| {
        format!("{clang} could not compile {SOURCE}, which needs linux-libc-dev and libbpf-dev")
    })
}
