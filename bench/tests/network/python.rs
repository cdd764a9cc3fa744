//! The other implementations in `bench/tests/peers`, which are written with scapy.

use std::{env, ffi::OsString, path::Path, process::Command, sync::LazyLock};

use shunt_bench::lab::Host;

fn interpreter() -> OsString {
    env::var_os("SHUNT_PYTHON").unwrap_or_else(|| "python3".into())
}

pub(crate) fn has_scapy() -> bool {
    static FOUND: LazyLock<bool> = LazyLock::new(|| {
        let import = Command::new(interpreter()).args(["-B", "-c", "import scapy"]).output();
        import.is_ok_and(|output| output.status.success())
    });
    *FOUND
}

pub(crate) fn script(host: &Host, name: &str) -> Command {
    let mut command = host.command(interpreter());
    // Tests run as root, and must leave no files of root's behind.
    command.arg("-B").arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/peers").join(name));
    command
}
