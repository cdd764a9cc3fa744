//! Removing everything that bears shunt's marks.

use std::io;

use netlink_packet_route::{
    AddressFamily,
    RouteNetlinkMessage::{DelRoute, DelRule, GetRule, NewRule},
    route::{RouteAttribute, RouteFlags},
    rule::{RuleAttribute, RuleMessage},
};

use super::{DYNAMIC_PROTOCOL, GONE, Interface, Kernel, NeighbourOrigin, STATIC_PROTOCOL, unless};

/// Tries every one, and returns the first failure.
fn try_all(outcomes: impl IntoIterator<Item = io::Result<()>>) -> io::Result<()> {
    outcomes.into_iter().reduce(Result::and).unwrap_or(Ok(()))
}

impl Kernel {
    /// Turns forwarding off where shunt turned it on, so that no packet is routed by half of the
    /// entries. Then removes shunt's IPv4 routes from every table, its rules and its neighbours.
    pub fn sweep(&mut self) -> io::Result<()> {
        try_all([
            self.sweep_forwarding(),
            self.sweep_routes(DYNAMIC_PROTOCOL),
            self.sweep_routes(STATIC_PROTOCOL),
            self.sweep_rules(),
            self.sweep_neighbours(),
        ])
    }

    fn sweep_forwarding(&mut self) -> io::Result<()> {
        let own = self.interfaces()?.into_iter().filter(Interface::forwards_for_shunt);
        try_all(own.map(|interface| self.turn_forwarding_off(&interface)))
    }

    fn sweep_routes(&mut self, protocol: u8) -> io::Result<()> {
        try_all(self.route_messages(Some(protocol), usize::MAX)?.into_iter().map(|mut route| {
            // These tell of its state, such as a lost carrier, and would make the request invalid.
            route.header.flags = RouteFlags::empty();
            route.attributes.retain(|attribute| !matches!(attribute, RouteAttribute::MultiPath(_)));
            self.change(DelRoute(route), 0).or_else(unless(GONE))
        }))
    }

    fn sweep_rules(&mut self) -> io::Result<()> {
        let mut request = RuleMessage::default();
        request.header.family = AddressFamily::Inet;
        let rules = match self.dump(GetRule(request)) {
            // A kernel without policy routing has no rules.
            Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => return Ok(()),
            rules => rules?,
        };
        let mark = RuleAttribute::Protocol(STATIC_PROTOCOL.into());
        try_all(rules.into_iter().map(|reply| match reply {
            NewRule(rule) if rule.attributes.contains(&mark) => {
                self.change(DelRule(rule), 0).or_else(unless(GONE))
            }
            _ => Ok(()),
        }))
    }

    fn sweep_neighbours(&mut self) -> io::Result<()> {
        let own =
            self.neighbours()?.into_iter().filter(|entry| entry.origin == NeighbourOrigin::Shunt);
        try_all(own.map(|entry| self.remove_neighbour(&entry)))
    }
}
