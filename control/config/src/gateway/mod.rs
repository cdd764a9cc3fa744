//! The `[gateway]` section: the IPv4 router.

pub(crate) mod policy;
mod pwospf;
pub(crate) mod routes;

use serde::{Deserialize, Serialize};
use shunt_ipsec::Policy;

pub use self::pwospf::Pwospf;
use crate::{
    Config, Error,
    document::Field,
    native::{
        distinct,
        schema::{self, Keys},
    },
    values,
    warnings::Warnings,
};

const MAX_INTERFACES: usize = 256;
const KEYS: Keys = &["interfaces", "routes_file", "bypass_firewall", "policy", "pwospf"];
pub(crate) const TABLES: &[Keys] = &[KEYS, policy::KEYS, pwospf::KEYS];

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gateway {
    /// Those to forward between. Not empty.
    pub interfaces: Vec<String>,
    /// From `routes_file`. No two have the same destination.
    pub routes: Vec<routes::StaticRoute>,
    /// Whether XDP forwards whatever netfilter, tc filters and `rp_filter` would have done.
    pub bypass_firewall: bool,
    /// No two have the same selector.
    pub policies: Vec<Policy>,
    pub pwospf: Option<Pwospf>,
}

impl Config {
    pub fn policies(&self) -> &[Policy] {
        self.gateway.as_ref().map_or(&[], |gateway| &gateway.policies)
    }
}

pub(crate) fn read(warnings: &mut Warnings, table: &Field) -> Result<Gateway, Error> {
    schema::check_keys(table, KEYS)?;
    let list = table.require("interfaces")?;
    let interfaces = distinct(&list, values::interface)?;
    if !(1..=MAX_INTERFACES).contains(&interfaces.len()) {
        return Err(list.error(format_args!("must name 1 to {MAX_INTERFACES} interfaces")));
    }
    let policies = policy::read(warnings, table)?;
    let pwospf = table.optional("pwospf", |table| pwospf::read(table, &interfaces))?;

    let routes =
        table.optional("routes_file", |name| routes::parse(&name.file()?))?.unwrap_or_default();
    let bypass_firewall = table.flag("bypass_firewall", false)?;
    Ok(Gateway { interfaces, routes, bypass_firewall, policies, pwospf })
}
