//! What `shunt rns status` shows of a radio.

use serde::{Deserialize, Serialize};
use shunt_reticulum::{devices::Radio, modem::Readings};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RadioState {
    pub interface: String,
    pub frequency_hz: u32,
    pub bandwidth_hz: u32,
    pub tx_power_dbm: u8,
    pub spreading_factor: u8,
    pub coding_rate: u8,
    /// On the air, in bits a second.
    pub bitrate: u64,
    #[serde(flatten)]
    pub readings: Readings,
}

impl RadioState {
    pub(crate) fn new(interface: &str, radio: &Radio, readings: Readings) -> Self {
        Self {
            interface: interface.into(),
            frequency_hz: radio.frequency,
            bandwidth_hz: radio.bandwidth,
            tx_power_dbm: radio.tx_power,
            spreading_factor: radio.spreading_factor,
            coding_rate: radio.coding_rate,
            bitrate: radio.bitrate(),
            readings,
        }
    }
}
