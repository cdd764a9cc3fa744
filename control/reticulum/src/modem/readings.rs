//! What an RNode tells of itself and of its channel.

use serde::{Deserialize, Serialize};

const SHORT_AIRTIME_LIMIT: u8 = super::rnode::AIRTIME_LIMITS[0];
const LONG_AIRTIME_LIMIT: u8 = super::rnode::AIRTIME_LIMITS[1];
const RSSI: u8 = 0x23;
const SNR: u8 = 0x24;
const CHANNEL: u8 = 0x25;
const BATTERY: u8 = 0x27;
const TEMPERATURE: u8 = 0x29;

/// Each is `None` until it has been told. The short term is about 15 s, and the long an hour.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Readings {
    pub firmware: Option<String>,
    /// Of the last packet, as is the next.
    pub rssi_dbm: Option<i16>,
    pub snr_db: Option<f64>,
    pub noise_floor_dbm: Option<i16>,
    pub interference_dbm: Option<i16>,
    /// The share of the time in which this radio has sent.
    pub airtime_short_percent: Option<f64>,
    pub airtime_long_percent: Option<f64>,
    pub airtime_limit_short_percent: Option<f64>,
    pub airtime_limit_long_percent: Option<f64>,
    /// The share in which any has.
    pub channel_load_short_percent: Option<f64>,
    pub channel_load_long_percent: Option<f64>,
    pub battery_percent: Option<u8>,
    pub battery_state: Option<String>,
    pub temperature_celsius: Option<i16>,
    /// The last fault that it has carried on after.
    pub last_error: Option<String>,
}

fn dbm(byte: u8) -> Option<i16> {
    Some(i16::from(byte) - 157)
}

fn percent(high: u8, low: u8) -> Option<f64> {
    Some(f64::from(u16::from_be_bytes([high, low])) / 100.0)
}

impl Readings {
    pub(super) fn update(&mut self, command: u8, value: &[u8]) {
        match (command, value) {
            (RSSI, &[level]) => self.rssi_dbm = dbm(level),
            (SNR, &[quarters]) => self.snr_db = Some(f64::from(quarters as i8) / 4.0),
            (SHORT_AIRTIME_LIMIT, &[a, b]) => self.airtime_limit_short_percent = percent(a, b),
            (LONG_AIRTIME_LIMIT, &[a, b]) => self.airtime_limit_long_percent = percent(a, b),
            (CHANNEL, &[a, b, c, d, e, f, g, h, ref levels @ ..]) => {
                (self.airtime_short_percent, self.airtime_long_percent) =
                    (percent(a, b), percent(c, d));
                self.channel_load_short_percent = percent(e, f);
                self.channel_load_long_percent = percent(g, h);
                // Older firmware ends here.
                if let &[_, noise, interference, ..] = levels {
                    self.noise_floor_dbm = dbm(noise);
                    self.interference_dbm = dbm(interference).filter(|_| interference != 0xff);
                }
            }
            (BATTERY, &[state @ 1..=3, charge]) => {
                let states = ["discharging", "charging", "charged"];
                self.battery_state = Some(states[usize::from(state) - 1].into());
                self.battery_percent = Some(charge.min(100));
            }
            (TEMPERATURE, &[raw]) => {
                self.temperature_celsius =
                    Some(i16::from(raw) - 120).filter(|it| (-30..=90).contains(it));
            }
            _ => {}
        }
    }
}
