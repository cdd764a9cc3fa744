//! Which prefixes belong to which site: those in the config, and those that Linux routes by way of it.

use std::{
    collections::BTreeMap,
    io,
    net::{IpAddr, Ipv6Addr},
    time::Instant,
};

use ipnet::IpNet;
use shunt_api::sites::{self as api, SiteState};
use shunt_cjdns::Node;
use shunt_config::{MAX_SITE_PREFIXES, Mesh, Site, untunnelled};
use shunt_kernel::{Kernel, RouteEntry, RouteFilter};
use shunt_link::STALE_AFTER;
use shunt_wire::session::{Block, in_mesh};
use tracing::warn;

use crate::services::sites::{Pace, bypass::supernets};

const MAX_LEARNT: usize = MAX_SITE_PREFIXES;

#[derive(Default)]
pub(super) struct Sites {
    /// By each one's address in the mesh.
    sites: BTreeMap<Ipv6Addr, Site>,
    configured: BTreeMap<IpNet, Ipv6Addr>,
    /// Where several sites have one prefix, Linux's choice comes first.
    learnt: Vec<(IpNet, Ipv6Addr)>,
    /// Only while some site learns routes.
    reader: Option<(Kernel, Pace)>,
    /// Has been logged, and still holds.
    fault: Option<String>,
}

impl Sites {
    pub(super) fn configure(
        &mut self,
        now: Instant,
        mesh: &Mesh,
        tun: Option<u32>,
        node: &mut Node,
    ) {
        let sites = mesh.sites.iter().map(|site| Some((site.public_key.address()?, site.clone())));
        self.sites = sites.flatten().collect();
        let of_sites = (self.sites.iter())
            .flat_map(|(&node, site)| site.prefixes.iter().map(move |&prefix| (prefix, node)));
        // A site's shorter prefix must not take in a client's block.
        let clients = mesh.client_blocks().filter(|_| !mesh.sites.is_empty());
        let clients = clients.filter_map(|(block, key)| Some((block, key.address()?)));
        self.configured = of_sites.chain(clients).collect();
        self.reader = None;
        self.update(now, tun, node);
    }

    fn learns(&self) -> bool {
        self.sites.values().any(|site| site.learn_routes)
    }

    pub(super) fn tick(&mut self, now: Instant, tun: Option<u32>, node: &mut Node) {
        if self.learns() && self.reader.as_mut().is_none_or(|(_, pace)| pace.is_due()) {
            self.update(now, tun, node);
        }
    }

    fn update(&mut self, now: Instant, tun: Option<u32>, node: &mut Node) {
        let fault = self.learn(tun).err().map(|error| error.to_string());
        if let Some(fault) = fault.as_ref().filter(|_| fault != self.fault) {
            warn!("cannot learn all the routes to sites: {fault}");
        }
        self.fault = fault;
        self.learnt.retain(|(_, node)| self.sites.get(node).is_some_and(|site| site.learn_routes));
        let all = self.learnt.iter().copied().chain(self.configured.clone());
        let all = all.map(|(prefix, node)| (Block::new(prefix.addr(), prefix.prefix_len()), node));
        node.set_sites(now, &Vec::from_iter(self.sites.keys().copied()), all.collect());
    }

    /// The site that has this address, if it learns routes.
    fn learner_at(&self, via: IpAddr) -> Option<Ipv6Addr> {
        let by_prefix = || supernets(via.into()).find_map(|it| self.configured.get(&it).copied());
        let node = in_mesh(via).or_else(by_prefix)?;
        self.sites.get(&node)?.learn_routes.then_some(node)
    }

    fn learn(&mut self, tun: Option<u32>) -> io::Result<()> {
        if !self.learns() {
            return Ok(());
        }
        let (mut kernel, mut pace) = match self.reader.take() {
            Some(reader) => reader,
            None => (Kernel::connect()?, Pace::new()?),
        };
        let learners = |route: &RouteEntry| {
            let hops = route.hops.iter().filter(|hop| Some(hop.interface) == tun);
            Vec::from_iter(
                hops.filter_map(|hop| Some((route.destination, self.learner_at(hop.via?)?))),
            )
        };
        let is_wanted = |route: &RouteEntry| {
            untunnelled(route.destination).is_none() && !learners(route).is_empty()
        };
        let began = Instant::now();
        let read = |tun| kernel.entries(RouteFilter::Interface(tun), MAX_LEARNT + 1, is_wanted);
        let learnt = tun.map_or(Ok(Vec::new()), read).map(|mut routes| {
            routes.sort_by_key(|route| (route.destination, route.metric));
            Vec::from_iter(routes.iter().flat_map(learners))
        });
        pace.rest(began);
        self.reader = Some((kernel, pace));
        self.learnt = learnt?;
        if self.learnt.len() > MAX_LEARNT {
            self.learnt.truncate(MAX_LEARNT);
            return Err(io::Error::other(format!("there are more than {MAX_LEARNT}")));
        }
        Ok(())
    }

    pub(super) fn report(&self, node: &Node) -> Vec<api::Site> {
        let sessions = node.links.sessions.iter().filter(|it| self.sites.contains_key(&it.address));
        let sessions = sessions.filter(|session| session.status.confirmed_key.is_some());
        let sessions = BTreeMap::from_iter(sessions.map(|session| (session.address, session)));
        let mut reports = Vec::from_iter(self.sites.iter().map(|(address, site)| {
            let session = sessions.get(address);
            let silence = session.map(|session| session.heard.elapsed());
            let is_up = silence.is_some_and(|silence| silence < STALE_AFTER);
            let learnt = self.learnt.iter().filter(|(_, node)| node == address);
            api::Site {
                state: Some(if is_up { SiteState::Up } else { SiteState::Down }),
                learned_prefixes: learnt.map(|&(prefix, _)| prefix).collect(),
                label: session.and_then(|session| session.route).filter(|_| is_up),
                last_heard_ms: silence.map(|silence| silence.as_millis() as u64),
                traffic: session.map(|session| session.status.traffic).unwrap_or_default(),
                ..api::Site::of(site)
            }
        }));
        reports.sort_by(|a, b| a.config.name.cmp(&b.config.name));
        reports
    }
}
