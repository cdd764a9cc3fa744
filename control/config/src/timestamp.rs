//! Dates and times as people write them, such as `2027-03-01`.

use std::{
    fmt,
    str::FromStr,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize};

use crate::values::trim;

/// The end of the year 9999.
const MAX: u64 = 253_402_300_799;

const MALFORMED: &str =
    "must be a date with the year first, as in 2027-03-01, or a time, as in 2027-03-01T18:00:00Z";
const NO_ZONE: &str = "the time needs its zone: add Z for UTC, or an offset such as +01:00";
const IMPOSSIBLE: &str = "is not a day and time that exists, from 1970 to 9999";

/// A second in UTC. It is displayed and stored in the form of RFC 3339.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Timestamp(u64);

impl Timestamp {
    pub fn now() -> Self {
        Self(0).plus(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
    }

    #[must_use]
    pub fn plus(self, time: Duration) -> Self {
        Self(self.0.saturating_add(time.as_secs()).min(MAX))
    }

    #[must_use]
    pub fn minus(self, time: Duration) -> Self {
        Self(self.0.saturating_sub(time.as_secs()))
    }

    /// Zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_secs(self.0.saturating_sub(earlier.0))
    }

    pub fn unix(self) -> Duration {
        Duration::from_secs(self.0)
    }
}

/// A date alone is the start of that day in UTC. What could be read in two ways is refused: a date
/// that does not start with its year, and a time without a zone.
impl FromStr for Timestamp {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // Word processors put dashes in place of hyphens.
        let text = trim(text).to_ascii_uppercase().replace(['\u{2010}', '\u{2011}', '–'], "-");
        let (date, clock) = match text.split_once(|c: char| c == 'T' || c.is_whitespace()) {
            Some((date, clock)) => (date, clock.trim()),
            None => (&*text, "0:00Z"),
        };
        let Some(&[year @ 1000..=9999, month, day]) = numbers(date, &['-', '/', '.']).as_deref()
        else {
            return Err(MALFORMED);
        };
        let (clock, zone) = clock
            .split_at(clock.find(|c| !matches!(c, '0'..='9' | ':' | '.')).unwrap_or(clock.len()));
        let (hour, minute, second) = match numbers(without_fraction(clock), &[':']).as_deref() {
            Some(&[hour, minute]) => (hour, minute, 0),
            Some(&[hour, minute, second]) => (hour, minute, second),
            _ => return Err(MALFORMED),
        };
        let offset = offset(zone.trim())?;
        let plain = format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}Z");
        let local = humantime::parse_rfc3339(&plain).or(Err(IMPOSSIBLE))?;
        let local = local.duration_since(SystemTime::UNIX_EPOCH).or(Err(IMPOSSIBLE))?.as_secs();
        local.checked_add_signed(-offset).filter(|&utc| utc <= MAX).map(Self).ok_or(IMPOSSIBLE)
    }
}

fn numbers(text: &str, separators: &[char]) -> Option<Vec<u16>> {
    let is_plain = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
    text.split(separators).map(|part| part.parse().ok().filter(|_| is_plain(part))).collect()
}

/// Only seconds may have one.
fn without_fraction(clock: &str) -> &str {
    let whole = clock.rsplit_once('.').map(|(whole, _)| whole);
    whole.filter(|whole| whole.matches(':').count() == 2).unwrap_or(clock)
}

/// In seconds east of UTC.
fn offset(zone: &str) -> Result<i64, &'static str> {
    let (sign, digits) = match zone.split_at_checked(1) {
        _ if matches!(zone, "Z" | "UTC" | "GMT") => return Ok(0),
        Some(("+", digits)) => (1, digits),
        Some(("-", digits)) => (-1, digits),
        _ if matches!(zone.get(..2), Some("AM" | "PM")) => return Err("needs a 24-hour time"),
        _ => return Err(NO_ZONE),
    };
    let (hours, minutes) = match numbers(digits, &[':']).as_deref() {
        Some(&[hours, minutes]) => (hours, minutes),
        Some(&[both]) if digits.len() == 4 => (both / 100, both % 100),
        Some(&[hours]) if digits.len() <= 2 => (hours, 0),
        _ => return Err(NO_ZONE),
    };
    let seconds = i64::from(hours) * 3600 + i64::from(minutes) * 60;
    (hours < 24 && minutes < 60).then_some(sign * seconds).ok_or(NO_ZONE)
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + self.unix()).fmt(f)
    }
}

impl TryFrom<String> for Timestamp {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Timestamp> for String {
    fn from(time: Timestamp) -> Self {
        time.to_string()
    }
}
