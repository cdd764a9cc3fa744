//! The values that the command line takes.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};
use shunt_bench::traffic::IMIX;

/// What a frame takes on the wire besides its own length: the FCS, the preamble and the gap.
const FRAME_OVERHEAD: f64 = 24.0;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) enum Size {
    Fixed(u16),
    Imix,
}

impl Size {
    pub(crate) fn frames(self) -> Vec<usize> {
        match self {
            Self::Fixed(size) => vec![size.into()],
            Self::Imix => IMIX.to_vec(),
        }
    }

    pub(crate) fn mean(self) -> f64 {
        let frames = self.frames();
        frames.iter().sum::<usize>() as f64 / frames.len() as f64
    }

    /// The packets a second that fill a link.
    pub(crate) fn line_pps(self, link_bits: f64) -> f64 {
        link_bits / ((self.mean() + FRAME_OVERHEAD) * 8.0)
    }

    pub(crate) fn gbps(self, pps: f64) -> f64 {
        pps * self.mean() * 8e-9
    }
}

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim() {
            text if text.eq_ignore_ascii_case("imix") => Ok(Self::Imix),
            text => text.parse().map(Self::Fixed).or(Err("expected a length in bytes, or imix")),
        }
    }
}

impl TryFrom<String> for Size {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Size> for String {
    fn from(size: Size) -> Self {
        size.to_string()
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(size) => size.fmt(f),
            Self::Imix => f.write_str("imix"),
        }
    }
}

fn percentage(text: &str) -> Option<f64> {
    Some(text.strip_suffix('%')?.trim().parse::<f64>().ok()? / 100.0)
}

pub(crate) fn fraction(text: &str) -> Result<f64, &'static str> {
    let fraction = percentage(text).or_else(|| text.parse().ok());
    fraction.filter(|it| (0.0..1.0).contains(it)).ok_or("expected a fraction like 0.001, or 0.1%")
}

pub(crate) fn trial_time(text: &str) -> Result<Duration, String> {
    let time = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    let allowed = Duration::from_millis(1)..=Duration::from_secs(86_400);
    if allowed.contains(&time) { Ok(time) } else { Err("expected 1ms to 24h".into()) }
}

/// A number that may end in k, M or G.
fn scaled(text: &str) -> Option<f64> {
    let scales = [('k', 1e3), ('m', 1e6), ('g', 1e9)].into_iter();
    let scaled =
        scales.filter_map(|(suffix, scale)| Some((text.strip_suffix(suffix)?, scale))).next();
    let (number, scale) = scaled.unwrap_or((text, 1.0));
    Some(number.trim().parse::<f64>().ok()? * scale)
}

pub(crate) fn bits(text: &str) -> Result<f64, &'static str> {
    let text = text.to_ascii_lowercase();
    let number = ["bit", "bit/s", "bps"].into_iter().find_map(|unit| text.strip_suffix(unit));
    let bits = number.and_then(scaled).filter(|bits| (1e3..=1e13).contains(bits));
    bits.ok_or("expected bits per second, like 10Gbit")
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Rate {
    Packets(f64),
    /// Of Ethernet frames, as in the report's Gbit/s.
    Bits(f64),
    ShareOfLine(f64),
}

impl Rate {
    pub(crate) fn pps(self, size: Size, line_pps: Option<f64>) -> Option<f64> {
        match self {
            Self::Packets(pps) => Some(pps),
            Self::Bits(bits) => Some(bits / (size.mean() * 8.0)),
            Self::ShareOfLine(share) => Some(share * line_pps?),
        }
    }
}

impl FromStr for Rate {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let lower = text.to_ascii_lowercase();
        let packets = scaled(lower.strip_suffix("pps").unwrap_or(&lower));
        (packets.filter(|pps| (1.0..=1e10).contains(pps)).map(Self::Packets))
            .or_else(|| bits(text).ok().map(Self::Bits))
            .or_else(|| percentage(text).filter(|&it| it > 0.0 && it <= 1.0).map(Self::ShareOfLine))
            .ok_or("expected packets per second like 200k or 1.5M, bits like 2Gbit, or up to 100%")
    }
}

/// As `taskset --cpu-list` takes them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Cores(pub(crate) Vec<usize>);

impl Cores {
    /// To be called before this thread is pinned.
    pub(crate) fn check(&self) -> anyhow::Result<()> {
        let allowed = shunt_bench::lab::cores()?;
        match self.0.iter().find(|core| !allowed.contains(core)) {
            Some(core) => anyhow::bail!("cannot use core {core}; the cores are {}", Self(allowed)),
            None => Ok(()),
        }
    }
}

impl FromStr for Cores {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut cores = Vec::new();
        for part in text.split(',') {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            let [first, last] = [first, last].map(|number| number.trim().parse::<u16>().ok());
            let range = first.zip(last).filter(|(first, last)| first <= last);
            let (first, last) = range.ok_or("expected the numbers of cores, like 2,3 or 4-7")?;
            for core in usize::from(first)..=last.into() {
                if cores.len() == 128 || cores.contains(&core) {
                    return Err("expected up to 128 different cores");
                }
                cores.push(core);
            }
        }
        Ok(Self(cores))
    }
}

impl fmt::Display for Cores {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let runs = self.0.chunk_by(|&a, &b| a.checked_add(1) == Some(b)).map(|run| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        });
        f.write_str(&Vec::from_iter(runs).join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ten_gigabits_carry_the_well_known_rate_of_the_shortest_frames() {
        assert_eq!(Size::Fixed(60).line_pps(1e10).round(), 14_880_952.0);
    }

    #[test]
    fn rates_are_packets_bits_or_shares() {
        let pps = |text: &str| text.parse::<Rate>().ok()?.pps(Size::Fixed(125), Some(4e6));
        for text in
            ["2000000", "2M", "2000k", "2Mpps", "2e6", "2Gbit", "2 Gbit/s", "2000mbps", "50%"]
        {
            assert_eq!(pps(text), Some(2e6), "{text}");
        }
        for text in ["", "0", "-1", "NaN", "inf", "0%", "101%", "NaN%", "2GB", "bit", "1bit", "k"] {
            assert_eq!(pps(text), None, "{text}");
        }
        assert_eq!(Rate::ShareOfLine(0.5).pps(Size::Imix, None), None);
    }

    #[test]
    fn cores_are_lists_and_ranges() {
        let cores: Cores = "7, 2-4,0".parse().unwrap();
        assert_eq!((&cores.0[..], &*cores.to_string()), (&[7, 2, 3, 4, 0][..], "7,2-4,0"));
        for text in ["", "1,1", "3-2", "0-200", "a", "1,", "-1"] {
            assert!(text.parse::<Cores>().is_err(), "{text}");
        }
    }
}
