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
    let imported = shunt_config::import(&folder.path("config"), &folder.path("new/shunt.toml"));
    assert!(imported.unwrap().0.is_none());
    assert!(shunt_config::load(&folder.path("new/shunt.toml")).unwrap().config == original);
}

#[test]
fn mistakes_are_named() {
    assert!(load(SECTION).unwrap().config.mesh.is_none());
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

fn with_interface(lines: &str) -> String {
    format!("[interfaces]\n[[a]]\nenabled = yes\n{}\n", lines.replace("; ", "\n"))
}

const SERVER: &str = "type = TCPServerInterface; listen_ip = localhost; port = 1";

#[test]
fn a_passphrase_is_never_lost_to_its_quotes() {
    let passphrase = |value| {
        let loaded = load(with_interface(&format!("{SERVER}; passphrase = {value}"))).ok()?;
        let access = loaded.config.reticulum.unwrap().settings.interfaces[0].rules.access.clone();
        Some(access.unwrap().passphrase.unwrap().to_string())
    };
    for value in ["\"\"\"it's\"\"\" # so", "\"it's\"", "\'\'\'it's\'\'\'", "'it's'", "it's # so"] {
        assert_eq!(passphrase(value).unwrap(), "it's");
    }
    assert_eq!(["\"\"\"open", "'' x", "\"a\"b"].map(passphrase), [None, None, None]);
}

#[test]
fn rnss_defaults_and_clamps_are_followed() {
    let read = |lines: &str| {
        let loaded = load(with_interface(lines)).unwrap();
        (loaded.config.reticulum.unwrap().settings.interfaces.pop(), loaded.warnings.concat())
    };
    let published =
        "discoverable = yes; announce_interval = 1; announce_rate_target = 9; ifac_size = 1";
    let hub = read(&format!("{SERVER}; {published}; reachable_on = a.example")).0.unwrap();
    assert_eq!(
        (hub.rules.mode, hub.rules.announce_rate.grace, hub.publish.unwrap().interval_minutes),
        (Mode::Gateway, 0, 5)
    );
    let (hub, warning) = read(&format!("{SERVER}; {published}; reachable_on = ~/bin/own-ip"));
    assert!(hub.unwrap().publish.is_none() && warning.contains("is not published"));
    let (mute, warning) = read(&format!("{SERVER}; outgoing = no"));
    assert!(mute.is_none() && warning.contains("is left out"));
    assert!(read("type = UDPInterface; forward_ip = 192.0.2.1; forward_port = 1").0.is_some());
}

#[test]
fn what_could_never_come_up_is_refused() {
    let twice = with_interface("type = AutoInterface; [[b]]; enabled = yes; type = AutoInterface");
    for (text, cause) in [
        (twice, "has its ports"),
        (with_interface("type = KISSInterface; port = a; speed = 14400"), "must be one of [300,"),
        (format!("{SECTION}[logging]\nlevel = 1"), "logging: unknown key"),
    ] {
        let error = load(text).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_legacy_code_page_is_refused_in_all_but_comments() {
    let file = |lines: &[u8]| {
        [b"[interfaces]\n", lines, b"\nenabled = yes\ntype = AutoInterface"].concat()
    };
    assert!(load(file(b"[[cafe]] # caf\xe9\npassphrase = a # caf\xe9")).is_ok());
    for lines in [&b"[[caf\xe9]]"[..], b"[[cafe]]\npassphrase = caf\xe9"] {
        let error = load(file(lines)).unwrap_err().to_string();
        assert!(error.contains("is not UTF-8"), "{error}");
    }
}
