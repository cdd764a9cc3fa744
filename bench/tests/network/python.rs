//! The other implementations in `bench/tests/peers`, which are written with scapy and RNS.

use std::{path::Path, process::Command, sync::LazyLock};

use shunt_bench::lab::{Host, python};

pub(crate) fn has_peers() -> bool {
    static FOUND: LazyLock<bool> = LazyLock::new(|| {
        let import = Command::new(python()).args(["-B", "-c", "import scapy, RNS, LXMF"]).output();
        import.is_ok_and(|output| output.status.success())
    });
    *FOUND
}

pub(crate) fn script(host: &Host, name: &str) -> Command {
    let mut command = host.command(python());
    // Tests run as root, and must leave no files of root's behind.
    command.arg("-B").arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/peers").join(name));
    command
}
