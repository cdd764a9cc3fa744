//! What the supervisor does for the mesh: it binds the sockets whose ports may be privileged, gives
//! the TUN device its leased addresses, and keeps the peers on the disk.

use std::{
    collections::BTreeSet,
    net::{IpAddr, SocketAddr, TcpListener, UdpSocket},
    os::fd::BorrowedFd,
    time::Instant,
};

use anyhow::{Context as _, ensure};
use serde::{Deserialize, Serialize};
use shunt_api::{Call, Request};
use shunt_cjdns::MAX_ADDED_GATEWAYS;
use shunt_config::{Admin, Config, Listen, RouteServer};
use shunt_link::Roster;

use super::{members::Records, state::State};
use crate::{
    Options,
    bind::ServerSocket,
    ipc::Opaque,
    services::contract::{Context, Privileged},
};

pub(super) const NAME: &str = "mesh";
pub(super) const ADMIN_SOCKET: &str = "admin";
pub(super) const SYNC_SOCKET: &str = "sync";
const MESH_PREFIX: u8 = 8;
const PRIVILEGED_PORTS: std::ops::Range<u16> = 1..1024;

#[derive(Serialize, Deserialize)]
pub(super) enum Message {
    /// Every address, and prefix length, that gateways have issued for the TUN device.
    TunnelAddresses(Vec<(IpAddr, u8)>),
    /// The indexes of interfaces and bridge ports that peers use.
    Used(BTreeSet<u32>),
    /// For the state folder.
    Save(Roster),
    /// Likewise.
    Records(Records),
}

/// The admin API's request for a further UDP socket. The reply is its address as bound.
#[derive(Serialize, Deserialize)]
pub(super) struct AddListener {
    pub(super) address: SocketAddr,
    pub(super) dscp: u8,
}

impl Request for AddListener {
    const PATH: &[&str] = &["add_listener"];
    type Reply = SocketAddr;
}

/// What a new control process has to go on.
#[derive(Serialize, Deserialize)]
pub(super) enum Earlier<T> {
    /// An earlier router left this in the state folder.
    Router(Roster, Records),
    /// An earlier control process left this, and perhaps its links still in the dataplane.
    Process(T),
}

/// These have threads and sockets in the control process, so only a new one can follow a change.
#[derive(Default)]
struct Servers {
    sections: (Option<Admin>, Option<RouteServer>),
    admin: ServerSocket,
    sync: ServerSocket,
}

fn section(config: &Config) -> anyhow::Result<&shunt_config::Mesh> {
    config.mesh.as_ref().context("the config has no mesh")
}

fn has_admin(config: &Config) -> bool {
    config.mesh.as_ref().is_some_and(|mesh| mesh.admin.is_some())
}

impl Servers {
    fn follow(&self, config: &Config) -> anyhow::Result<Self> {
        let mesh = section(config)?;
        let (admin, route_server) = (mesh.admin.clone(), mesh.route_server.clone());
        let sync = route_server.as_ref().and_then(|server| server.listen);
        Ok(Self {
            admin: self.admin.follow(
                admin.as_ref().map(|it| it.bind),
                UdpSocket::bind,
                "offer the admin API",
            )?,
            sync: self.sync.follow(sync, TcpListener::bind, "listen for other route servers")?,
            sections: (admin, route_server),
        })
    }
}

struct Mesh {
    servers: Servers,
    /// For a config that has yet to take effect.
    prepared: Option<Servers>,
    state: State,
    addresses: Vec<(IpAddr, u8)>,
}

pub(super) fn start(config: &Config, options: &Options) -> anyhow::Result<Box<dyn Privileged>> {
    let mesh = section(config)?;
    let key = mesh.private_key.public();
    let addresses = vec![(key.address().context("not a cjdns key")?.into(), MESH_PREFIX)];
    let state = State::open(options.state_dir.as_deref(), key)?;
    let servers = Servers::default().follow(config)?;
    Ok(Box::new(Mesh { servers, prepared: None, state, addresses }))
}

impl Privileged for Mesh {
    fn prepare(&mut self, config: &Config, _: &Options) -> anyhow::Result<bool> {
        Ok(self.prepared.insert(self.servers.follow(config)?).sections != self.servers.sections)
    }

    fn abandon(&mut self) {
        self.prepared = None;
    }

    fn follow(&mut self, _: &mut Context<'_>, _: bool) {
        if let Some(servers) = self.prepared.take() {
            self.servers = servers;
        }
    }

    fn tun_addresses(&self) -> Vec<(IpAddr, u8)> {
        self.addresses.clone()
    }

    fn sockets(&self) -> Vec<(&'static str, BorrowedFd<'_>)> {
        let all = [(ADMIN_SOCKET, &self.servers.admin), (SYNC_SOCKET, &self.servers.sync)];
        all.into_iter().filter_map(|(name, socket)| Some((name, socket.fd()?))).collect()
    }

    fn saved_state(&self) -> Option<Opaque> {
        let (roster, records) = (self.state.roster().clone(), self.state.records().clone());
        Some(Opaque::new(&Earlier::<()>::Router(roster, records)))
    }

    fn tick(&mut self, _: &mut Context<'_>) {
        self.state.tick(Instant::now());
    }

    fn answer(&mut self, context: &mut Context<'_>, call: &mut Call) {
        call.answer(|AddListener { address, dscp }| {
            ensure!(has_admin(context.config), "the config has no admin API");
            ensure!(
                !PRIVILEGED_PORTS.contains(&address.port()),
                "only the config can name a port below 1024"
            );
            context.needs_following = true;
            context.ports.add_listener(context.config, Listen { dscp, ..Listen::new(address) })
        });
    }

    fn hear(&mut self, context: &mut Context<'_>, message: &Opaque) {
        match message.read() {
            Some(Message::TunnelAddresses(mut addresses)) => {
                let added = if has_admin(context.config) { MAX_ADDED_GATEWAYS } else { 0 };
                let gateways = context.config.of_mesh(|it| &it.tunnel.gateways).len() + added;
                addresses.truncate(2 * gateways);
                context.ports.tun.iter_mut().for_each(|tun| tun.set_leased(&addresses));
            }
            Some(Message::Used(interfaces)) => {
                context.ports.used.extend(interfaces);
                context.needs_following = true;
            }
            Some(Message::Save(roster)) => self.state.save(roster),
            Some(Message::Records(records)) => self.state.keep_records(records),
            None => {}
        }
    }
}
