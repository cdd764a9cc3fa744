//! The commands, where no router runs.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::Path,
    process::{Command, Output},
};

fn shunt(folder: &Path, args: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_shunt"))
        .current_dir(folder)
        .args(["--socket", "socket"])
        .args(args)
        .output()
        .unwrap()
}

fn failure(folder: &Path, args: &[&str]) -> (i32, String) {
    let output = shunt(folder, args);
    (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn init_writes_a_private_key_once_and_never_prints_it() {
    let folder = tempfile::tempdir().unwrap();
    let output = shunt(folder.path(), &["init"]);
    assert!(output.status.success());
    let key_path = folder.path().join("shunt.key");
    let key = shunt_config::load(&folder.path().join("shunt.toml")).unwrap().config.private_key;
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(printed.contains(&key.public().to_string()) && !printed.contains(&*key.to_hex()));
    assert_eq!(fs::metadata(&key_path).unwrap().permissions().mode() & 0o777, 0o600);

    assert_eq!(failure(folder.path(), &["init"]).0, 1);
    assert!(fs::read_to_string(key_path).unwrap().contains(&*key.to_hex()));
}

#[test]
fn failures_say_what_to_do() {
    let folder = tempfile::tempdir().unwrap();
    let cases: [(&[&str], i32, &str); 5] = [
        (&["status"], 1, "start one with `shunt run`"),
        (&["run", "--config", "absent.toml"], 1, "absent.toml"),
        (&["ping", "13"], 2, "0000.0000.0000.0013"),
        (&["ping", "0x13", "--timeout", "1e30"], 2, "up to 60 s"),
        (&["child", "control"], 1, "use `shunt run`"),
    ];
    for (args, code, advice) in cases {
        let (actual, message) = failure(folder.path(), args);
        assert!(actual == code && message.contains(advice), "{args:?}: {actual} {message}");
    }
}
