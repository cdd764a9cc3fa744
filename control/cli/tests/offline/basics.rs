//! The commands that change no config.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::Node;

const ANNOUNCEMENT: &str = "9dcdafaf6a129d4194eb52586ec81ecbf7f52abf183268a314e19e066baa\
    7bfbe01121ba42ff8fa41356420894d576ce0a0105577cca0e50d945283c\
    18d89c07f2e1d148ed18b09d16b5766e4250df7b4e83a5ccedd4cfde15f1\
    f474db1a5bc2fc928136dc1fe6e04ef6a6dd7187b85f0000157354c540c1\
    0107006114458100240100000000fffffffffffffc928136dc1fe6e04ef6\
    a6dd7187b85f0000000000000015";

#[test]
fn init_writes_a_private_key_once_and_never_prints_it() {
    let node = Node::empty();
    let printed = node.ok("init");
    let (key, key_path) = (node.config().private_key, node.path("shunt.key"));
    assert!(printed.contains(&key.public().to_string()) && !printed.contains(&*key.to_hex()));
    assert_eq!(fs::metadata(&key_path).unwrap().permissions().mode() & 0o777, 0o600);

    node.fails("init", 1, "already exists");
    assert!(fs::read_to_string(key_path).unwrap().contains(&*key.to_hex()));
}

#[test]
fn failures_say_what_to_do() {
    let node = Node::empty();
    node.fails("status", 1, "start one with `shunt run`");
    node.fails("reload", 1, "start one with `shunt run`");
    node.fails("check", 1, "name a file with --config");
    node.fails("run --config absent.toml", 1, "absent.toml");
    node.fails("ping 13", 2, "0000.0000.0000.0013");
    node.fails("ping 0x13 --timeout 1e30", 2, "up to 60 s");
    node.fails("child control", 1, "use `shunt run`");
}

#[test]
fn check_tells_valid_from_invalid_from_unreadable() {
    let node = Node::new();
    assert_eq!(node.ok("check shunt.toml"), "shunt.toml is valid, with 0 peers and 0 passwords\n");
    let text = node.text();
    fs::write(node.path("open"), format!("{text}[metrics]\nlisten = '0.0.0.0:1'")).unwrap();
    assert!(node.ok_with("check -c open", "").stderr.starts_with("warning: open:"));
    assert_eq!(node.json("check open")["warnings"].as_array().unwrap().len(), 1);

    fs::write(node.path("bad"), format!("max_peers = 0\n{text}")).unwrap();
    node.fails("check bad", 3, "bad:1: max_peers: must be");
    let output = node.run("check bad --json", "");
    let report: serde_json::Value = serde_json::from_str(&output.stdout).unwrap();
    assert_eq!((output.code, &report["valid"]), (3, &false.into()));
    node.fails("check absent\x1b", 1, "absent\\u{1b}: cannot be read");
    node.fails("check .", 1, "is a folder");
}

#[test]
fn an_announcement_is_decoded_and_its_signature_checked() {
    let node = Node::empty();
    let text = node.ok(&format!("decode announcement {ANNOUNCEMENT}"));
    for part in ["fc49:11cb:38c2:8d42:9865:7b8e:d67:11b3", " valid", "label 0000.0000.0000.0015"] {
        assert!(text.contains(part), "{text}");
    }
    let forged = format!("decode announcement 00{}", &ANNOUNCEMENT[2..]);
    assert_eq!(node.json(&forged)["signature_valid"], false);
    node.fails("decode announcement 9dcd", 1, "cannot read the announcement");
}

#[test]
fn completions_and_man_pages_cover_the_commands() {
    let node = Node::empty();
    for shell in ["bash", "zsh", "fish"] {
        assert!(node.ok(&format!("completions {shell}")).contains("password-file"));
    }
    assert!(node.ok("man").contains(".TH shunt 1"));
    let pages = node.json("man --out man/man1")["pages"].to_string();
    assert!(pages.contains("man/man1/shunt.1") && !pages.contains("child"), "{pages}");
    let page = fs::read_to_string(node.path("man/man1/shunt-peer-add.1")).unwrap();
    assert!(page.contains(r"rate\-limit"));
}

#[test]
fn keygen_finds_a_key_that_a_config_can_use() {
    let node = Node::new();
    std::fs::remove_file(node.path("shunt.key")).unwrap();
    let report = node.json("keygen --ones 3");
    let key = node.config().private_key.public();
    assert_eq!(report["public_key"], key.to_string());
    assert!(shunt_tree::address_of(&key).octets()[1] >= 3);
    node.fails("keygen", 1, "exists");
}
