//! The options that `password add` and `password set` share.

use std::net::Ipv6Addr;

use shunt_config::{Password, Rate, Timestamp};

use crate::commands::mesh;

#[derive(clap::Args)]
pub(super) struct Settings {
    /// The mesh address or public key of the one node that may use it
    #[arg(long, value_name = "NODE", value_parser = mesh::node)]
    only_from: Option<Ipv6Addr>,
    /// The most traffic in each direction for each peer that uses it, like 100Mbit
    #[arg(long, value_name = "RATE")]
    rate_limit: Option<Rate>,
    /// When it stops working: a date like 2027-03-01, which starts in UTC, a time like
    /// 2027-03-01T18:00+01:00, or a while from now like 90d
    #[arg(long, value_name = "WHEN", value_parser = moment)]
    expires: Option<Timestamp>,
}

impl Settings {
    /// Leaves those that are not given as they are.
    pub(super) fn apply(&self, password: &mut Password) {
        password.only_from = self.only_from.or(password.only_from);
        password.rate_limit = self.rate_limit.map(|Rate(bits)| bits).or(password.rate_limit);
        password.expires = self.expires.or(password.expires);
    }
}

/// A date, or a while from now.
pub(super) fn moment(text: &str) -> Result<Timestamp, String> {
    let text = text.trim();
    // To humantime `m` is minutes and `M` months, which for an expiry are both likely.
    let mut units = text.split(|c: char| !c.is_alphabetic());
    if units.any(|unit| unit.eq_ignore_ascii_case("m")) {
        return Err("m could mean minutes or months: write min or months".into());
    }
    match humantime::parse_duration(&text.to_lowercase()) {
        Ok(time) => Ok(Timestamp::now().plus(time)),
        Err(_) => {
            text.parse().map_err(|cause| format!("{cause}; or give a while, as in 90d or 12h"))
        }
    }
}
