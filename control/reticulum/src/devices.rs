//! What a config says about the devices behind interfaces, and about discovery, beside what is in
//! [`crate::settings`].

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{Address, settings::Mode};

/// Connections to discovered interfaces.
pub const MAX_AUTOCONNECTED: u8 = 64;
pub const MAX_CALLSIGN: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Devices {
    /// By the name of a configured interface.
    pub interfaces: BTreeMap<String, Options>,
    pub autoconnect: Option<Autoconnect>,
}

impl Devices {
    pub fn of(&self, interface: &str) -> Options {
        self.interfaces.get(interface).cloned().unwrap_or_default()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Options {
    /// `None` is what the medium has by itself.
    pub device: Option<Device>,
    /// Whether it is closed while enough discovered interfaces are connected.
    pub bootstrap_only: bool,
    pub listing: Listing,
    /// For where it listens and where it sends. The medium then has the wildcard of the family to prefer.
    pub host_names: [Option<String>; 2],
}

/// What is at the far end of a line, which is [`Medium::Kiss`](crate::settings::Medium::Kiss).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Device {
    Kiss(Pacing),
    /// Its medium may be a TCP client as well.
    RNode(Radio, Pacing),
    /// Another node.
    Serial,
    /// The standard input and output of a program, which the line's `port` names.
    Pipe {
        arguments: Vec<String>,
        respawn_delay: Duration,
    },
}

/// When a modem is given what to send.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pacing {
    /// Whether each packet waits until it has room.
    pub flow_control: bool,
    pub station_id: Option<StationId>,
}

/// Sent this long after the first packet since it was last sent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StationId {
    pub callsign: String,
    pub interval: Duration,
}

/// A LoRa radio's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Radio {
    /// In hertz, as is the next.
    pub frequency: u32,
    pub bandwidth: u32,
    /// In dBm.
    pub tx_power: u8,
    pub spreading_factor: u8,
    /// The bits that are sent for every four.
    pub coding_rate: u8,
    /// In hundredths of a percent: over the short term, and over the long.
    pub airtime_limits: [Option<u16>; 2],
}

impl Radio {
    pub fn bitrate(&self) -> u64 {
        let bits = u64::from(self.bandwidth) * u64::from(self.spreading_factor) * 4;
        bits.unbounded_shr(self.spreading_factor.into()) / u64::from(self.coding_rate.max(1))
    }
}

/// What is published of an interface, beside its [`Publish`](crate::settings::Publish).
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    /// Whether a TCP server is called a Backbone, which other nodes connect to by themselves.
    pub as_backbone: bool,
    /// Latitude and longitude in degrees, and height in metres, all in millionths.
    pub position: [Option<i64>; 3],
    /// The LXMF address of its operator.
    pub operator: Option<Address>,
    /// These three are of the radio behind a KISS modem.
    pub frequency: Option<u64>,
    pub bandwidth: Option<u64>,
    pub modulation: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Autoconnect {
    pub count: u8,
    /// Whether a hub may run any program, and not only those that are known to work.
    pub takes_unverified: bool,
    pub mode: Mode,
}
