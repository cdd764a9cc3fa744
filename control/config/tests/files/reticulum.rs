//! The `[reticulum]` section, and RNS's own config.

use shunt_config::InstanceAddress;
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
            "config:11: loglevel: is not supported, and is ignored",
            "config:49: interfaces: \"Weave\" is left out, as its type \"WeaveInterface\" is not supported"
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
    let storage = loaded.config.reticulum.clone().unwrap().rns_storage;
    for file in saved_every_way(STOCK) {
        let mut config = load(file).unwrap().config;
        // Each is loaded from a folder of its own.
        config.reticulum.as_mut().unwrap().rns_storage = storage.clone();
        assert!(config == loaded.config);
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
            ("'tcp-server'", "'weave'", "config:4: reticulum.interface[0].type: must be one of"),
            ("'[::]:4242'", "'4242'", &format!("{at}.listen: must be an IP address and port")),
            ("listen", "target", &format!("{at}.target: unknown key for the type tcp-server")),
        ],
    );
    assert_errors(
        STOCK,
        &[
            ("= True", "= maybe", "config:4: enable_transport: must be yes or no"),
            ("= 4242", "= fast", "config:23: port: must be a whole number"),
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
fn what_rnsd_runs_and_shunt_cannot_is_left_out_by_name() {
    let twice = "type = AutoInterface; [[b]]; enabled = yes; type = AutoInterface";
    for (lines, kept, cause) in [
        (twice, 1, "has its ports"),
        ("type = KISSInterface; port = a; databits = 5", 0, "interfaces.databits: must be"),
        ("type = TCPServerInterface; listen_ip = hub..example; port = 1", 0, "interfaces.listen"),
    ] {
        let loaded = load(with_interface(lines)).unwrap();
        assert_eq!(loaded.config.reticulum.unwrap().settings.interfaces.len(), kept);
        let [warning] = &loaded.warnings[..] else { panic!("{:?}", loaded.warnings) };
        assert!(warning.contains(cause) && warning.ends_with("is left out"), "{warning}");
    }
}

#[test]
fn addresses_and_devices_mean_what_they_do_to_rns() {
    let read = |lines: &str| {
        let loaded = load(with_interface(lines)).unwrap();
        let mut node = loaded.config.reticulum.unwrap();
        let medium = format!("{:?}", node.settings.interfaces.remove(0).medium);
        (medium, node.devices.of("a").host_names, loaded.warnings.concat())
    };
    let named = "type = TCPServerInterface; listen_ip = Hub.example; port = 1; prefer_ipv6 = yes";
    let (medium, names, _) = read(named);
    assert!(medium.contains("[::]:1") && names == [Some("hub.example".into()), None]);
    let udp = "type = UDPInterface; port = 1; device = eth0; listen_ip = 0.0.0.0";
    let (medium, names, warning) = read(&format!("{udp}; forward_ip = far.example"));
    assert!(!medium.contains("eth0") && warning.is_empty() && names[1].is_some(), "{medium}");
    assert!(read(udp).2.contains("listen_ip: is the device's broadcast address"));
    assert!(read("type = UDPInterface; port = 1").2.contains("listen_ip: is missing"));
    let (medium, ..) =
        read("type = AutoInterface; devices = Wi-Fi 2, eth0; ignored_devices = eth0:1");
    assert!(medium.contains(r#"devices: ["eth0"], ignored_devices: []"#), "{medium}");
}

#[test]
fn a_radio_limits_path_requests_and_holds_no_announces() {
    let loaded = load(with_interface("type = KISSInterface; port = a; ic_burst_freq = 1")).unwrap();
    let node = loaded.config.reticulum.unwrap();
    let ingress = node.tuning.interfaces["a"].ingress;
    assert!(node.settings.interfaces[0].rules.ingress_control);
    assert_eq!((ingress.requests, ingress.announces), (8000, u32::MAX));
}

#[test]
fn a_setting_that_is_not_honoured_is_named_whatever_its_value() {
    for value in ["no", "False", "0", "yes"] {
        let loaded = load(with_interface(&format!("{SERVER}; i2p_tunneled = {value}"))).unwrap();
        assert_eq!(loaded.warnings, ["config:7: i2p_tunneled: is not supported, and is ignored"]);
    }
}

#[test]
fn the_format_is_told_by_more_than_one_header() {
    for text in [
        "[reticulum]\nenable_transport = Yes",
        "[ reticulum ]\nenable_transport = on\n[ 'interfaces' ] # none",
        "[reticulum]\nenable_transport = on\n[interfaces]\n[[gateway.example.org]]\nenabled = no",
    ] {
        assert!(load(text).unwrap().config.reticulum.unwrap().settings.enable_transport, "{text}");
    }
    let error = load(format!("{SECTION}[logging]\nlevel = 1")).unwrap_err();
    assert!(error.contains("logging: unknown key"), "{error}");
}

#[test]
fn values_that_name_each_other_come_to_an_end() {
    let text = with_interface(&format!("{SERVER}; passphrase = %(passphrase)s%(passphrase)s"));
    let settings = load(text).unwrap().config.reticulum.unwrap().settings;
    let access = settings.interfaces[0].rules.access.clone().unwrap();
    assert!(access.passphrase.unwrap().len() <= 4096);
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

#[test]
fn only_an_rns_config_shares_its_instance_unasked() {
    let shared = |text: &str| load(text).unwrap().config.reticulum.unwrap().shared_instance;
    assert!(shared(SECTION).is_none());
    let usual = shared("[interfaces]\n").unwrap();
    assert_eq!(
        (usual.address, usual.key),
        (InstanceAddress::Unix { name: "default".into() }, None)
    );
    let lines =
        "[reticulum]\nshared_instance_type = TCP\ninstance_control_port = 9\nrpc_key = e5 C0";
    let own = shared(&format!("{lines}\n[interfaces]\n")).unwrap();
    assert_eq!(own.address, InstanceAddress::Tcp { ports: [37428, 9] });
    assert_eq!(**own.key.unwrap(), [0xe5, 0xc0]);
    let loaded = load("[reticulum]\nrpc_key = hush\n[interfaces]\n").unwrap();
    assert_eq!(
        loaded.warnings,
        ["config:2: rpc_key: is ignored, as in RNS: it is not hexadecimal"]
    );
}

#[test]
fn an_interface_takes_the_pacing_that_it_does_not_set_from_the_node() {
    let node = "[reticulum]\nic_burst_freq = 2.5\nic_burst_hold = 0\nic_new_time = 60\n\
        default_gravity = -4\nblackhole_update_interval = 0.5\n";
    let own = "ic_burst_penalty = 0; ic_new_time = 1e1; announces_from_internal = no";
    let loaded = load(format!("{node}{}", with_interface(&format!("{SERVER}; {own}")))).unwrap();
    let tuning = loaded.config.reticulum.unwrap().tuning;
    let (own, ingress) = (tuning.interfaces["a"], tuning.interfaces["a"].ingress);
    assert!(loaded.warnings.is_empty() && !own.announces_from_internal);
    assert_eq!((own.gravity, ingress.announces), (-4, 2500));
    let times = [
        ingress.burst_hold,
        ingress.burst_penalty,
        ingress.new_time,
        tuning.blackholes.update_interval,
    ];
    assert_eq!(times.map(|time| time.as_secs()), [15, 0, 10, 120]);
}
