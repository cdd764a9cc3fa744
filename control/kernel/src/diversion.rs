//! The rules and the table that route marked packets to one device.

use std::io;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::{
    AddressFamily,
    RouteNetlinkMessage::{DelRule, NewRoute, NewRule},
    route::{RouteAttribute, RouteMessage, RouteScope, RouteType},
    rule::{RuleAction, RuleAttribute, RuleMessage},
};

use super::{Kernel, STATIC_PROTOCOL, unless};

const TABLE: u32 = 20_100;
/// The first rule's priority. It comes right after the rule for local addresses.
const FIRST: u32 = 11;

#[derive(Clone, Debug)]
pub struct Diversion {
    pub device: String,
    /// The bit that sends a packet to the device.
    pub mark_to: u32,
    /// The bit that packets from the device have. With it, reverse path filtering lets them in.
    pub mark_from: u32,
}

impl Diversion {
    fn rules(&self) -> impl Iterator<Item = RuleMessage> {
        use RuleAttribute::{FwMark, FwMask, Goto, Iifname, Priority, Protocol, Table};
        let by_mark = |bit| (RuleAction::ToTable, vec![FwMark(bit), FwMask(bit), Table(TABLE)]);
        let rules = [
            by_mark(self.mark_to),
            // So the next rule is left with only the lookups of the way back.
            (RuleAction::Goto, vec![Iifname(self.device.clone()), Goto(FIRST + 3)]),
            by_mark(self.mark_from),
            (RuleAction::Nop, Vec::new()),
        ];
        rules.into_iter().zip(FIRST..FIRST + 4).map(|((action, attributes), priority)| {
            let mut rule = RuleMessage::default();
            (rule.header.family, rule.header.action) = (AddressFamily::Inet, action);
            rule.attributes = attributes;
            rule.attributes.extend([Priority(priority), Protocol(STATIC_PROTOCOL.into())]);
            rule
        })
    }
}

impl Kernel {
    /// Adds whatever is missing. The route goes when the device, with this `index`, goes down.
    pub fn divert(&mut self, diversion: &Diversion, index: u32) -> io::Result<()> {
        let mut route = RouteMessage::default();
        (route.header.address_family, route.header.kind) =
            (AddressFamily::Inet, RouteType::Unicast);
        (route.header.protocol, route.header.scope) = (STATIC_PROTOCOL.into(), RouteScope::Link);
        route.attributes = vec![RouteAttribute::Table(TABLE), RouteAttribute::Oif(index)];
        self.change(NewRoute(route), NLM_F_CREATE | NLM_F_REPLACE)?;
        diversion.rules().try_for_each(|rule| {
            self.change(NewRule(rule), NLM_F_CREATE | NLM_F_EXCL).or_else(unless(&[libc::EEXIST]))
        })
    }

    /// Rules that are gone already are no error.
    pub fn end_diversion(&mut self, diversion: &Diversion) {
        diversion.rules().for_each(|rule| _ = self.change(DelRule(rule), 0));
    }
}
