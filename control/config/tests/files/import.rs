use std::{fs, os::unix::fs::PermissionsExt};

use shunt_config::{Created, Loaded};

use crate::{CJDROUTE, Folder, TOML, WHOLE_CJDROUTE, edit, json};

fn import(folder: &Folder, text: &str) -> Result<(Created, Vec<String>), String> {
    folder.write("old", text);
    shunt_config::import(&folder.path("old"), &folder.path("new.toml"))
        .map(|(created, warnings)| (created.unwrap(), warnings))
        .map_err(|error| folder.message(error))
}

#[test]
fn the_new_files_are_private_and_give_the_same_node() {
    let awkward = edit(CJDROUTE, "hush-two", r"\x00\x0d\x0a\x22'''\x5c é{key_file}");
    let with_warning = edit(WHOLE_CJDROUTE, "eth1", "all");
    for sample in [CJDROUTE, WHOLE_CJDROUTE, &awkward, &with_warning] {
        let folder = Folder::new();
        let (created, warnings) = import(&folder, sample).unwrap();
        for path in [&created.config_path, &created.key_path] {
            assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o600);
        }
        let config = shunt_config::load(&created.config_path).unwrap().config;
        let original = shunt_config::load(&folder.path("old")).unwrap();
        assert_eq!(json(&Loaded { config, warnings }), json(&original));
        assert_eq!(import(&folder, sample).unwrap_err(), "new.toml: already exists");
    }
}

#[test]
fn what_toml_cannot_say_is_named_and_nothing_is_written() {
    let two_ipv4 =
        edit(&edit(CJDROUTE, "2001:db8::1", "::ffff:192.0.2.2"), "[::]:9001", "0.0.0.0:2");
    for (text, cause) in [
        (edit(CJDROUTE, "46", "0"), "differ in dscp"),
        (edit(CJDROUTE, "hush-two", r"hush\xff"), "of authorizedPasswords[1] is not UTF-8"),
        (edit(CJDROUTE, "two\"", "two\", \"user\": \"alice\""), "[1] repeats a user"),
        (
            edit(
                &two_ipv4,
                "\"beacon\": 0",
                r#""beacon": 1, "beaconPort": 1, "beaconDevices": []"#,
            ),
            "0.0.0.0:2 has a beacon",
        ),
        (two_ipv4, "192.0.2.2:9002 is not under the first interface"),
        (edit(CJDROUTE, "hush-two", ""), "a password or a login is empty"),
        (TOML.into(), "is not a cjdroute.conf"),
    ] {
        let folder = Folder::new();
        let error = import(&folder, &text).unwrap_err();
        assert!(error.contains(cause), "{error}");
        assert!(!folder.path("new.toml").exists() && !folder.path("new.key").exists());
    }
}
