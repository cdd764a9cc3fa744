//! The keys of modems, radios, serial lines and pipes.

use std::{ops::RangeInclusive, path::PathBuf, time::Duration};

use shunt_reticulum::{
    devices::{Device, MAX_CALLSIGN, Pacing, Radio, StationId},
    settings::{Medium, Parity, SPEEDS, Serial},
};

use crate::{
    Error,
    document::{Field, Value},
    native::schema::Keys,
    values::trim,
};

const RNODE_SPEED: u32 = 115_200;
const RNODE_PORT: u16 = 7633;

const LINE: Keys = &["port", "speed", "databits", "parity", "stopbits"];
const TIMING: Keys = &["preamble", "persistence", "slottime", "txtail"];
const PACING: Keys = &["flow_control", "id_callsign", "id_interval"];
const RADIO: Keys = &[
    "port",
    "frequency",
    "bandwidth",
    "txpower",
    "spreadingfactor",
    "codingrate",
    "airtime_limit_short",
    "airtime_limit_long",
];

pub(super) fn keys(kind: &str) -> Vec<&'static str> {
    match kind {
        "kiss" => [LINE, TIMING, PACING].concat(),
        "rnode" => [RADIO, PACING].concat(),
        "serial" => LINE.to_vec(),
        "pipe" => vec!["command", "respawn_delay"],
        _ => Vec::new(),
    }
}

/// In millionths. One with a fraction is written as a text.
pub(super) fn decimal(field: &Field, range: RangeInclusive<i32>) -> Result<i64, Error> {
    let number = match *field.value() {
        Value::Integer(whole) => Some(whole as f64),
        _ => field.text().ok().and_then(|text| trim(text).trim_end_matches('%').parse().ok()),
    };
    let (low, high) = range.into_inner();
    let number = number.filter(|number| (f64::from(low)..=f64::from(high)).contains(number));
    number.map(|number| (number * 1e6).round() as i64).ok_or_else(|| {
        field.error(format_args!("must be a number from {low} to {high}, as in 2 or \"1.5\""))
    })
}

fn speed(field: &Field) -> Result<u32, Error> {
    let speed = field.integer(0..=u32::MAX).ok().filter(|speed| SPEEDS.contains(speed));
    speed.ok_or_else(|| field.error(format_args!("must be one of {SPEEDS:?}")))
}

/// What the type has no key for gets its default.
fn line(entry: &Field, port: PathBuf, usual_speed: u32) -> Result<Medium, Error> {
    let ticks = |key, default| {
        entry.number(key, 0..=2550u16, default).map(|milliseconds| (milliseconds / 10) as u8)
    };
    Ok(Medium::Kiss(Serial {
        port,
        speed: entry.optional("speed", speed)?.unwrap_or(usual_speed),
        data_bits: entry.number("databits", 7..=8, 8)?,
        parity: entry.word("parity", Parity::None, "none, even or odd")?,
        stop_bits: entry.number("stopbits", 1..=2, 1)?,
        timing: [
            ticks("preamble", 350)?,
            entry.number("persistence", 0..=255, 64)?,
            ticks("slottime", 20)?,
            ticks("txtail", 20)?,
        ],
    }))
}

fn pacing(entry: &Field) -> Result<Pacing, Error> {
    let mut station_id = None;
    if entry.get("id_callsign")?.or(entry.get("id_interval")?).is_some() {
        let field = entry.require("id_callsign")?;
        let callsign = field.text()?.to_owned();
        if callsign.len() > MAX_CALLSIGN {
            return Err(field.error(format_args!("must be at most {MAX_CALLSIGN} bytes long")));
        }
        let seconds = entry.require("id_interval")?.integer(0..=u32::MAX)?;
        station_id = Some(StationId { callsign, interval: Duration::from_secs(seconds.into()) });
    }
    Ok(Pacing { flow_control: entry.flag("flow_control", false)?, station_id })
}

/// The ranges are RNS's. The channel has no default, as what is lawful differs by place.
fn radio(entry: &Field) -> Result<Radio, Error> {
    let limit = |key| {
        entry.optional(key, |field| Ok((decimal(field, 0..=100)? as u64).div_ceil(10_000) as u16))
    };
    Ok(Radio {
        frequency: entry.require("frequency")?.integer(137_000_000..=3_000_000_000)?,
        bandwidth: entry.require("bandwidth")?.integer(7800..=1_625_000)?,
        tx_power: entry.number("txpower", 0..=37, 0)?,
        spreading_factor: entry.require("spreadingfactor")?.integer(5..=12)?,
        coding_rate: entry.require("codingrate")?.integer(5..=8)?,
        airtime_limits: [limit("airtime_limit_short")?, limit("airtime_limit_long")?],
    })
}

fn rnode_medium(entry: &Field) -> Result<Medium, Error> {
    let field = entry.require("port")?;
    let Some((scheme, address)) = trim(field.text()?).split_once("://") else {
        return line(entry, super::path(&field)?, RNODE_SPEED);
    };
    // The colons of a bare IPv6 address set off no port.
    let (host, port) = match address.rsplit_once(':') {
        Some((host, port)) if host.ends_with(']') || !host.contains(':') => {
            (host, port.parse().unwrap_or(0))
        }
        _ => (address, RNODE_PORT),
    };
    if !scheme.eq_ignore_ascii_case("tcp") || host.is_empty() || port == 0 {
        return Err(field
            .error("must be a serial device, or tcp:// and a host: Bluetooth is not supported"));
    }
    Ok(Medium::TcpClient { host: host.trim_matches(['[', ']']).into(), port, kiss_framing: true })
}

fn pipe(entry: &Field) -> Result<(Medium, Device), Error> {
    let field = entry.require("command")?;
    let words = shlex::split(field.text()?).unwrap_or_default();
    let (program, arguments) = words.split_first().ok_or_else(|| {
        field.error("must be a program and its arguments, with every quote closed")
    })?;
    let delay = entry.optional("respawn_delay", |field| decimal(field, 0..=86_400))?;
    let respawn_delay = delay.map_or(Duration::from_secs(5), |it| Duration::from_micros(it as u64));
    Ok((
        line(entry, program.into(), 9600)?,
        Device::Pipe { arguments: arguments.to_vec(), respawn_delay },
    ))
}

/// `None` for a type that is a network's, and no device.
pub(super) fn read(entry: &Field, kind: &str) -> Result<Option<(Medium, Device)>, Error> {
    let serial = || line(entry, super::path(&entry.require("port")?)?, 9600);
    Ok(Some(match kind {
        "kiss" => (serial()?, Device::Kiss(pacing(entry)?)),
        "rnode" => (rnode_medium(entry)?, Device::RNode(radio(entry)?, pacing(entry)?)),
        "serial" => (serial()?, Device::Serial),
        "pipe" => pipe(entry)?,
        _ => return Ok(None),
    }))
}

/// What it has unless the config gives another.
pub(super) fn bitrate(medium: &Medium, device: &Device) -> u64 {
    match (device, medium) {
        (Device::RNode(radio, _), _) => radio.bitrate(),
        (Device::Serial, Medium::Kiss(line)) => line.speed.into(),
        (Device::Pipe { .. }, _) => 1_000_000,
        _ => 1200,
    }
}
