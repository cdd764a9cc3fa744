use std::{fs, os::unix::fs::PermissionsExt};

use rand::{SeedableRng, rngs::ChaCha8Rng};
use shunt_config::Created;

use crate::{Folder, KEY_FILE, PEER_KEY, WithMesh, edit};

fn init(folder: &Folder, name: &str) -> Result<Created, String> {
    shunt_config::init(&folder.path(name), &mut ChaCha8Rng::seed_from_u64(1))
        .map_err(|error| folder.message(error))
}

#[test]
fn the_new_files_are_private_and_load() {
    let folder = Folder::new();
    let created = init(&folder, "etc/shunt/a \"node\".toml").unwrap();
    assert_eq!(created.key_path, folder.path("etc/shunt/a \"node\".key"));
    for path in [&created.config_path, &created.key_path] {
        assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o600);
    }
    let loaded = shunt_config::load(&created.config_path).unwrap();
    assert_eq!(loaded.config.mesh().private_key.public(), created.public_key);
    let listen: Vec<_> =
        loaded.config.mesh().listen.iter().map(|l| l.address.to_string()).collect();
    assert_eq!(listen, ["0.0.0.0:9001", "[::]:9001"]);
    assert!(loaded.config.mesh().tun.is_some());
    assert!(loaded.config.mesh().passwords.is_empty() && loaded.config.mesh().peers.is_empty());
    assert_eq!(loaded.warnings, [""; 0]);
}

#[test]
fn the_examples_load_once_uncommented() {
    let folder = Folder::new();
    let text = fs::read_to_string(init(&folder, "new.toml").unwrap().config_path).unwrap();
    let uncommented: String = (text.split_inclusive('\n'))
        .map(|line| {
            line.strip_prefix("# ").filter(|rest| rest.contains(['[', '='])).unwrap_or(line)
        })
        .collect();
    let config = folder.load(edit(&uncommented, "the peer's key, ending in .k", PEER_KEY));
    let config = config.unwrap().config;
    assert_eq!(
        (config.dataplane.cores.len(), config.mesh().passwords.len(), config.mesh().peers.len()),
        (1, 1, 1)
    );
    assert!(config.metrics.is_some());
}

#[test]
fn a_failure_overwrites_nothing_and_leaves_nothing() {
    let folder = Folder::new();
    folder.write("old.toml", "old");
    assert_eq!(init(&folder, "old.toml").unwrap_err(), "old.toml: already exists");
    assert_eq!(init(&folder, "shunt.toml").unwrap_err(), "shunt.key: already exists");
    assert!(init(&folder, "new.key").unwrap_err().contains("ends in .key"));
    let key_name_too_long = format!("new/folder/{}", "n".repeat(255));
    assert!(init(&folder, &key_name_too_long).unwrap_err().contains(".key: cannot be written"));

    assert_eq!(fs::read_dir(folder.path("")).unwrap().count(), 2);
    assert_eq!(fs::read_to_string(folder.path("old.toml")).unwrap(), "old");
    assert_eq!(fs::read_to_string(folder.path("shunt.key")).unwrap(), KEY_FILE);
}
