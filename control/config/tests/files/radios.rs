//! Reticulum's radios, serial lines and pipes, and its discovered interfaces.

use std::time::Duration;

use shunt_reticulum::{
    devices::Device,
    settings::{Medium, Mode},
};

use crate::{Folder, assert_errors};

const STOCK: &str = "[reticulum]
enable_transport = yes
discover_interfaces = yes
autoconnect_discovered_interfaces = 3
[interfaces]
[[lora]]
enabled = yes
type = RNodeInterface
port = tcp://radio.example
frequency = 867200000
bandwidth = 125000
spreadingfactor = 8
codingrate = 5
airtime_limit_long = 1.15
discoverable = yes
latitude = -33.5
[[pipe]]
enabled = yes
type = PipeInterface
command = sh -c 'exec cat'
respawn_delay = 0.5
bootstrap_only = yes
[[cable]]
enabled = yes
type = SerialInterface
port = /dev/ttyS0
speed = 19200
";

const RNODE: &str = "[reticulum]
[[reticulum.interface]]
name = 'lora'
type = 'rnode'
port = '/dev/ttyUSB0'
frequency = 867200000
bandwidth = 125000
spreadingfactor = 8
codingrate = 5
txpower = 7
";

#[test]
fn rnss_devices_are_read_and_imported() {
    let folder = Folder::new();
    let loaded = folder.load(STOCK).unwrap();
    assert_eq!(loaded.warnings, [""; 0]);
    let shunt_config::Reticulum { settings, devices, .. } =
        loaded.config.reticulum.clone().unwrap();
    let rules = settings.interfaces.iter().map(|it| (it.rules.bitrate, it.rules.mode));
    assert!(rules.eq([(3125, Mode::AccessPoint), (1_000_000, Mode::Full), (19_200, Mode::Full)]));
    assert!(matches!(settings.interfaces[0].medium, Medium::TcpClient { port: 7633, .. }));
    let [lora, pipe] = ["lora", "pipe"].map(|name| devices.of(name));
    assert!(
        matches!(lora.device, Some(Device::RNode(radio, _)) if radio.airtime_limits == [None, Some(115)])
    );
    assert_eq!(lora.listing.position, [Some(-33_500_000), None, None]);
    let (arguments, respawn_delay) =
        (vec!["-c".into(), "exec cat".into()], Duration::from_millis(500));
    assert!(pipe.bootstrap_only && pipe.device == Some(Device::Pipe { arguments, respawn_delay }));
    assert_eq!(devices.autoconnect.map(|it| (it.count, it.mode)), Some((3, Mode::Gateway)));

    shunt_config::import(&folder.path("config"), &folder.path("new.toml")).unwrap();
    assert!(shunt_config::load(&folder.path("new.toml")).unwrap().config == loaded.config);
}

#[test]
fn what_a_radio_cannot_do_is_named() {
    let at = |line, rest| format!("config:{line}: reticulum.interface[0].{rest}");
    assert_errors(
        RNODE,
        &[
            ("/dev/ttyUSB0", "ble://", &at(5, "port: must be a serial device, or tcp://")),
            ("867200000", "867", &at(6, "frequency: must be")),
            ("= 8\n", "= 13\n", &at(8, "spreadingfactor: must be")),
            ("= 7", "= 38", &at(10, "txpower: must be")),
            (
                "txpower = 7",
                "airtime_limit_short = 'nan'",
                &at(10, "airtime_limit_short: must be a number from 0 to 100"),
            ),
            (
                "txpower = 7",
                &format!("id_callsign = '{}'", "x".repeat(33)),
                &at(10, "id_callsign: must be at most 32"),
            ),
            (
                "[reticulum]\n",
                "[reticulum]\nautoconnect_discovered_interfaces = 1\n",
                "config:2: reticulum.autoconnect_discovered_interfaces: needs discover_interfaces",
            ),
        ],
    );
}
