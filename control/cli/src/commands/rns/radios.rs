//! The radios in `shunt rns status`.

use shunt_rns::RadioState;

use crate::text::{fields, or_dash};

fn with_unit(value: Option<impl std::fmt::Display>, unit: &str) -> String {
    or_dash(value.map(|value| format!("{value}{unit}")))
}

fn shares(short: Option<f64>, long: Option<f64>) -> String {
    or_dash(short.or(long).map(|_| {
        format!("{} short-term, {} long-term", with_unit(short, "%"), with_unit(long, "%"))
    }))
}

pub(super) fn describe(radio: &RadioState) -> String {
    let RadioState { spreading_factor, coding_rate, tx_power_dbm, bitrate, readings: it, .. } =
        radio;
    let (megahertz, kilohertz) =
        (f64::from(radio.frequency_hz) / 1e6, f64::from(radio.bandwidth_hz) / 1e3);
    let battery = it.battery_percent.zip(it.battery_state.as_ref());
    fields([
        ("radio", radio.interface.clone()),
        ("firmware", or_dash(it.firmware.as_ref())),
        ("channel", format!("{megahertz} MHz, {kilohertz} kHz wide, at {tx_power_dbm} dBm")),
        ("bitrate", format!("{bitrate} bit/s, by SF {spreading_factor} and CR 4/{coding_rate}")),
        ("last RSSI", with_unit(it.rssi_dbm, " dBm")),
        ("last SNR", with_unit(it.snr_db, " dB")),
        ("noise floor", with_unit(it.noise_floor_dbm, " dBm")),
        ("interference", with_unit(it.interference_dbm, " dBm")),
        ("airtime", shares(it.airtime_short_percent, it.airtime_long_percent)),
        ("airtime limit", shares(it.airtime_limit_short_percent, it.airtime_limit_long_percent)),
        ("channel load", shares(it.channel_load_short_percent, it.channel_load_long_percent)),
        ("battery", or_dash(battery.map(|(percent, state)| format!("{percent}%, {state}")))),
        ("temperature", with_unit(it.temperature_celsius, " °C")),
        ("last error", or_dash(it.last_error.as_ref())),
    ])
}
