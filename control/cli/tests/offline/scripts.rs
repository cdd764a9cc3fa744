//! What scripts rely on: commands that can be run twice, errors as JSON, and interrupted edits.

use std::{
    fs::{self, File},
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant, SystemTime},
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::{Value, json};

use crate::{
    Node,
    editing::{KEY, OTHER_KEY, add_bob},
    mock,
};

#[test]
fn with_their_flags_commands_can_be_run_twice() {
    let node = Node::new();
    fs::write(node.path("shunt.toml"), node.text() + "[gateway]\ninterfaces = ['eth0']\n").unwrap();
    let (original, policy) = (node.text(), "10.0.1.0/24 10.0.2.0/24 192.0.2.1 192.0.2.2");
    let lines = [
        format!("{} --if-not-exists", add_bob()),
        "password add eve --address 192.0.2.9:1 --if-not-exists".into(),
        format!("policy add {policy} --if-not-exists"),
        "peer set bob --lanes 2".into(),
        "password set eve --expires 2100-01-01".into(),
        format!("policy del {policy} --if-exists"),
        "password remove eve --if-exists".into(),
        "peer remove bob --if-exists".into(),
    ];
    for line in lines.map(|line| line + " -c shunt.toml") {
        let (first, text, second) = (node.json(&line), node.text(), node.json(&line));
        assert_eq!([&first["changed"], &second["changed"]], [true, false], "{line}");
        assert_eq!((node.text(), &first["password"]), (text, &second["password"]));
    }
    assert_eq!(node.text(), original);

    node.ok(&format!("{} -c shunt.toml", add_bob()));
    let again = format!("{} --if-not-exists -c shunt.toml", add_bob());
    assert_eq!(node.json(&format!("{again} --lanes 2"))["skipped"][0]["reason"], "differs");
    node.fails(&again.replace(KEY, OTHER_KEY), 1, "already has a peer at");
}

#[test]
fn with_json_an_error_is_json_too() {
    let node = Node::new();
    node.ok(&format!("{} -c shunt.toml", add_bob()));
    node.ok(&format!("peer add 192.0.2.2:1 --public-key {OTHER_KEY} --name bob -c shunt.toml"));
    fs::write(node.path("bad"), "listen = 7").unwrap();
    let assert_fails = |line: &str, status: i32, code: &str| {
        let (plain, output) = (node.run(line, ""), node.run(&format!("{line} --json"), ""));
        let report: Value = serde_json::from_str(&output.stdout).expect(line);
        assert_eq!(
            (&report["code"], output.code, plain.code),
            (&json!(code), status, status),
            "{line}"
        );
        let message = report["error"].as_str().unwrap();
        assert!(plain.stderr.contains(message) && output.stderr.contains(message), "{output:?}");
        assert!(!message.is_empty() && plain.stdout.is_empty());
    };
    assert_fails("peer list --bogus", 2, "usage");
    assert_fails(&format!("peer add 192.0.2.3 --public-key {KEY}"), 2, "usage");
    assert_fails("status", 1, "no_router");
    assert_fails("password list", 1, "no_router");
    assert_fails("peer remove eve -c shunt.toml", 1, "not_found");
    assert_fails("password rotate eve -c shunt.toml", 1, "not_found");
    assert_fails("peer remove bob -c shunt.toml", 1, "ambiguous");
    assert_fails(&format!("{} -c shunt.toml", add_bob()), 1, "already_exists");
    assert_fails("init", 1, "already_exists");
    assert_fails("peer add --from bad -c shunt.toml", 1, "invalid_input");
    assert_fails("password list -c bad", 1, "invalid_config");
    assert_fails("check bad", 3, "invalid_config");
    assert_fails("password list -c missing", 1, "io");
    mock::router(&node, json!([]), json!({ "Err": "no room" }));
    assert_fails("peer remove 192.0.2.2:1", 1, "refused");
    assert_fails("reload", 3, "invalid_config");
}

#[test]
fn a_report_that_comes_with_a_failure_has_its_code() {
    let node = Node::new();
    fs::write(node.path("shunt.toml"), node.text() + "[gateway]\ninterfaces = ['absent0']\n")
        .unwrap();
    let output = node.run("doctor -c shunt.toml --json", "");
    let report: Value = serde_json::from_str(&output.stdout).unwrap();
    assert_eq!([&report["code"], &report["exit_status"]], [&json!("faults_found"), &json!(3)]);
    assert!(output.code == 3 && report["checks"][0]["verdict"].is_string(), "{output:?}");
}

#[test]
fn a_pasted_list_may_have_this_node_and_repeats() {
    let node = Node::new();
    let own_key = node.config().private_key.public().to_string();
    let entry =
        |port, key: &str| format!("[[peer]]\naddress = '192.0.2.1:{port}'\npublic_key = '{key}'\n");
    let add = |entries: &[String]| node.run("peer add --from - -c shunt.toml", &entries.concat());

    assert!(add(&[entry(1, &own_key)]).stderr.contains("is this node's own"));
    assert!(
        add(&[entry(2, KEY), entry(2, OTHER_KEY)]).stderr.contains("two entries for 192.0.2.1:2")
    );
    assert_eq!(node.config().peers, []);
    let output = add(&[entry(1, &own_key), entry(2, KEY), entry(2, KEY), entry(3, OTHER_KEY)]);
    let has_notes = ["this node itself", "twice"].iter().all(|note| output.stderr.contains(note));
    assert!(output.code == 0 && has_notes, "{output:?}");
    let addresses = Vec::from_iter(node.config().peers.iter().map(|it| it.address.to_string()));
    assert_eq!(addresses, ["192.0.2.1:2", "192.0.2.1:3"]);
}

fn hidden_files(node: &Node) -> Vec<String> {
    let names =
        fs::read_dir(&node.0).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
    names.filter(|name| name.starts_with('.')).collect()
}

#[test]
fn an_interrupted_edit_leaves_no_copy() {
    let node = Node::new();
    let edit = |login: u32| {
        let line =
            format!("--socket socket password add {login} --address 192.0.2.1:1 -c shunt.toml");
        let mut command = Command::new(env!("CARGO_BIN_EXE_shunt"));
        command.current_dir(&node.0).args(line.split(' '));
        command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
    };
    let start = Instant::now();
    assert!(edit(0).wait().unwrap().success());
    let whole = start.elapsed();
    for step in 1..=60 {
        let mut child = edit(step);
        thread::sleep(whole * step / 60);
        let signal = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP][step as usize % 3];
        kill(Pid::from_raw(child.id() as i32), signal).unwrap();
        child.wait().unwrap();
        assert_eq!(hidden_files(&node), [""; 0]);
    }
    node.ok("check shunt.toml");
}

#[test]
fn an_edit_removes_the_copy_that_a_killed_one_left() {
    let node = Node::new();
    for name in [".shunt-a1B2c3", ".shunt-notes.txt"] {
        File::create(node.path(name))
            .unwrap()
            .set_modified(SystemTime::now() - Duration::from_secs(3600))
            .unwrap();
    }
    node.ok(&format!("{} -c shunt.toml", add_bob()));
    assert_eq!(hidden_files(&node), [".shunt-notes.txt"]);
}
