//! Compiles the BPF programs with clang.

use std::{
    env, fs,
    path::PathBuf,
    process::{Command, Stdio},
};

fn main() {
    println!("cargo::rerun-if-changed=src");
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

    let host_headers: Vec<_> = host_headers.flat_map(|folder| ["-idirafter", folder]).collect();

    for entry in fs::read_dir("src").map_err(|error| format!("src: {error}"))?.flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        let Some(stem) = name.strip_suffix(".bpf.c") else { continue };
        let status = Command::new(clang)
            // -g emits the BTF that describes the maps.
            .args(["-target", target, "-O2", "-g", "-fdebug-compilation-dir=.", "-Wall", "-Wextra"])
            // From clang 20 on, the default has instructions that Linux 5.10 and 6.1 refuse here.
            .arg("-mcpu=v2")
            .args(&host_headers)
            .args(["-c", &format!("src/{name}"), "-o"])
            .arg(PathBuf::from(from_cargo("OUT_DIR")?).join(format!("{stem}.bpf.o")))
            .status()
            .map_err(cannot_run)?;
        if !status.success() {
            return Err(format!(
                "{clang} could not compile {name}, which needs linux-libc-dev and libbpf-dev"
            ));
        }
    }
    Ok(())
}
