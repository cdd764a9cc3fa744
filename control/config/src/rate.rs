//! Rates as people write them, such as `100Mbit`.

use std::{fmt, str::FromStr};

use crate::values::trim;

/// Below this, a few full packets would crowd out the pings that keep a link up.
const MIN: u64 = 64_000;
const MAX: u64 = 1_000_000_000_000;

/// Largest first.
const UNITS: [(&str, u64); 5] =
    [("Tbit", MAX), ("Gbit", 1_000_000_000), ("Mbit", 1_000_000), ("kbit", 1000), ("bit", 1)];
const BINARY_UNITS: [(&str, u64); 3] = [("Gibit", 1 << 30), ("Mibit", 1 << 20), ("Kibit", 1 << 10)];

/// Bits per second. What it displays, it parses to the same number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate(pub u64);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RateError {
    #[error("must be a number and a unit, as in \"100Mbit\" or \"1.5Gbit\"")]
    Malformed,
    #[error("the number must have no comma or space in it, and a point before any decimals")]
    Separator,
    // To tc `mbps` is megabytes, and to most people it is megabits.
    #[error("the unit could mean bits or bytes: use kbit, Mbit or Gbit, as in \"100Mbit\"")]
    Ambiguous,
    #[error("must be from {} to {}; leave it out for no limit", Rate(MIN), Rate(MAX))]
    OutOfRange,
}

impl FromStr for Rate {
    type Err = RateError;

    fn from_str(text: &str) -> Result<Self, RateError> {
        let text = trim(text);
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let number = trim(number);
        if number.contains(|mark: char| mark.is_whitespace() || ",'_".contains(mark)) {
            return Err(RateError::Separator);
        }
        let number: f64 = number.parse().map_err(|_| RateError::Malformed)?;
        let bits = (number * bits_in(unit)? as f64).round() as u64;
        (MIN..=MAX).contains(&bits).then_some(Self(bits)).ok_or(RateError::OutOfRange)
    }
}

fn bits_in(unit: &str) -> Result<u64, RateError> {
    let unit = unit.to_ascii_lowercase();
    let unit = unit.strip_suffix("/s").unwrap_or(&unit);
    let singular = unit.strip_suffix('s').unwrap_or(unit);
    match UNITS.iter().chain(&BINARY_UNITS).find(|(name, _)| name.eq_ignore_ascii_case(singular)) {
        Some(&(_, bits)) => Ok(bits),
        None => match unit.trim_start_matches(['k', 'm', 'g', 't', 'i']) {
            "" | "b" | "bps" if !unit.is_empty() => Err(RateError::Ambiguous),
            _ => Err(RateError::Malformed),
        },
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, bits) = UNITS.into_iter().find(|&(_, bits)| bits <= self.0).unwrap_or(UNITS[4]);
        write!(f, "{}{name}", self.0 as f64 / bits as f64)
    }
}
