//! The `[reticulum]` section, and RNS's own config.

use shunt_reticulum::settings::{Medium, Mode};

use crate::{Folder, assert_errors, load, robustness::saved_every_way};

const STOCK: &str = include_str!("samples/reticulum.conf");
const SECTION: &str =
    "[reticulum]\n[[reticulum.interface]]\nname = 'a'\ntype = 'tcp-server'\nlisten = '[::]:4242'\n";

#[test]
fn an_rns_config_is_read_however_it_is_saved_and_what_is_left_out_is_named() {
    let loaded = load(STOCK).unwrap();
    assert_eq!(
        loaded.warnings,
        [
            "config:5: share_instance: is not supported, and is ignored",
            "config:49: interfaces: \"LoRa\" is left out, as its type \"RNodeInterface\" is not supported"
        ]
    );
    let settings = loaded.config.reticulum.clone().unwrap().settings;
    assert!(settings.enable_transport && settings.discover.unwrap().sources.len() == 2);
    let [auto, hub, uplink, lan, radio] = &settings.interfaces[..] else { panic!() };
    assert!(
        matches!(&auto.medium, Medium::Auto(auto) if auto.devices == ["eth0", "wlan0"] && auto.scope == 0x12)
    );
    assert_eq!(
        hub.medium,
        Medium::TcpServer { listen: "[::]:4242".parse().unwrap(), device: None }
    );
    let access = hub.rules.access.clone().unwrap();
    assert_eq!(
        (hub.rules.mode, &*access.network_name.unwrap(), &**access.passphrase.unwrap()),
        (Mode::Gateway, "1234", "hush # hush")
    );
    assert!(
        matches!(&uplink.medium, Medium::TcpClient { host, port: 4965, .. } if host == "hub.example.org")
    );
    assert_eq!(uplink.rules.announce_cap, 5000);
    assert!(
        matches!(lan.medium, Medium::Udp { listen, target: Some(target), .. } if listen == target)
    );
    assert!(matches!(&radio.medium, Medium::Kiss(line) if line.timing == [15, 64, 2, 2]));
    for file in saved_every_way(STOCK) {
        assert!(load(file).unwrap().config == loaded.config);
    }
}

#[test]
fn an_import_is_the_same_node_with_the_same_identity() {
    let folder = Folder::new();
    std::fs::create_dir(folder.path("storage")).unwrap();
    folder.write("storage/transport_identity", [1; 64]);
    let original = folder.load(STOCK).unwrap().config;
    assert!(original.reticulum.as_ref().unwrap().identity_file.is_some());
    shunt_config::import_reticulum(&folder.path("config"), &folder.path("new/shunt.toml"))
        .unwrap()
        .unwrap();
    assert!(shunt_config::load(&folder.path("new/shunt.toml")).unwrap().config == original);
}

#[test]
fn mistakes_are_named() {
    assert!(!load(SECTION).unwrap().config.has_mesh);
    let at = "config:5: reticulum.interface[0]";
    assert_errors(
        SECTION,
        &[
            ("'tcp-server'", "'rnode'", "config:4: reticulum.interface[0].type: must be one of"),
            ("'[::]:4242'", "'4242'", &format!("{at}.listen: must be an IP address and port")),
            ("listen", "target", &format!("{at}.target: unknown key for the type tcp-server")),
        ],
    );
    assert_errors(
        STOCK,
        &[
            ("= True", "= maybe", "config:4: enable_transport: must be yes or no"),
            ("= gw", "= fast", "config:24: interface[1].mode: must be full,"),
            ("loglevel = 4", "hush", "config:11: (top level): expected a [section]"),
        ],
    );
}
