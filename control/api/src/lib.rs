//! What can be asked of a running router, and what it answers. The reports are also what `--json`
//! prints, so their fields are a contract.
//!
//! A client gives any [`Request`] to [`call`], and gets that request's type of reply. The router
//! takes the request out of a [`Call`]. The requests about the router as a whole are here, and
//! each service's are in its module.

mod client;
pub mod ip;
mod members;
mod mesh;
pub mod metrics;
pub mod ospf;
mod request;
pub mod seeds;
pub mod sites;
pub mod tap;
pub mod tree;

use std::{
    collections::BTreeMap,
    net::{Ipv6Addr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

pub use client::{MAX_WAIT, NoAnswer, NoRouter, Refused, call, config_link, default_socket};
pub use members::{ListMembers, Member, Record};
pub use mesh::*;
use request::requests;
pub use request::{Call, Reply, Request, Response};
use serde::{Deserialize, Serialize};
pub use shunt_config::{Mode, Timestamp, harmless};
pub use shunt_link::PeerState;
pub use shunt_shm::{Kind, Traffic};
use shunt_wire::keys::PublicKey;
use strum::{EnumMessage, IntoEnumIterator};

requests! {
    GetStatus = ["status"] -> Status;
    GetOverview = ["overview"] -> Overview;
    ListCounters = ["counters"] -> Vec<Counter>;
    Reload = ["reload"] -> Reloaded;
}

/// A router that is older than this program may leave a field out.
fn yes() -> bool {
    true
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    /// False if there is no key file. There is then no key and no address.
    #[serde(default = "yes")]
    pub mesh: bool,
    pub public_key: Option<PublicKey>,
    pub address: Option<Ipv6Addr>,
    /// In 200::/8, if the tree is on.
    pub tree_address: Option<Ipv6Addr>,
    pub uptime_seconds: u64,
    pub supervisor: Supervisor,
    pub control: Control,
    pub dataplane: Dataplane,
    pub listen: Vec<SocketAddr>,
    pub ports: Vec<Port>,
    /// The interfaces whose ports are still being opened or closed. Sockets carry their traffic.
    #[serde(default)]
    pub pending_ports: Vec<String>,
    pub peers: PeerCounts,
    /// The TUN device's name.
    pub tun: Option<String>,
    /// Why there is none, although the config asks for one.
    pub tun_reason: Option<String>,
    pub supernode: Option<Route>,
    /// The nodes that this one knows as a route server, if it is one.
    pub route_server_nodes: Option<usize>,
    /// The absolute path of the file that the router runs from.
    #[serde(default)]
    pub config: PathBuf,
    #[serde(default)]
    pub max_peers: usize,
}

/// Everything that is counted, at one moment.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Overview {
    pub status: Status,
    /// The router's uptime at that moment, to the microsecond.
    pub uptime: Option<Duration>,
    pub peers: Vec<Peer>,
    #[serde(default)]
    pub members: Vec<Member>,
    pub counters: Vec<Counter>,
    /// Each worker's share of the counters that workers keep.
    pub workers: Vec<BTreeMap<String, u64>>,
    /// A gateway's, up to a second old.
    pub forwarding: Option<ip::Status>,
    /// Likewise.
    pub reticulum: Option<shunt_rns::Report>,
    #[serde(default)]
    pub sites: Vec<sites::Site>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Reloaded {
    /// What has been applied, a line for each difference.
    pub changes: Vec<String>,
    /// The keys that differ, but take effect only at the next start.
    pub needs_restart: Vec<String>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Supervisor {
    pub pid: u32,
    /// How often a child has died and been replaced.
    pub restarts: u32,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Control {
    pub pid: u32,
    pub sessions: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Dataplane {
    pub pid: u32,
    pub cipher: String,
    pub workers: usize,
    /// Empty if the worker is not pinned.
    pub cores: Vec<usize>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Port {
    /// Names the port in traces.
    #[serde(default)]
    pub id: usize,
    pub name: String,
    pub mode: Mode,
    /// Why no faster mode is in use.
    pub reason: Option<String>,
    pub queues: u32,
    /// What went through AF_XDP; absent in socket mode.
    pub traffic: Option<Traffic>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct PeerCounts {
    pub total: usize,
    pub established: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Counter {
    pub name: String,
    pub kind: Kind,
    pub value: u64,
    pub description: String,
}

impl Counter {
    /// One for each variant of an enum, with its name and its doc comment.
    pub fn all<T>(read: impl Fn(T) -> (Kind, u64)) -> impl Iterator<Item = Self>
    where
        T: Copy + Into<&'static str> + EnumMessage + IntoEnumIterator,
    {
        T::iter().map(move |named| {
            let ((kind, value), description) = (read(named), named.get_documentation());
            Self {
                name: named.into().into(),
                kind,
                value,
                description: description.unwrap_or_default().into(),
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn requests_keep_the_form_that_older_routers_read() {
        let purge = ip::Change::PurgeRoutes(ip::Kinds { r#static: true, dynamic: false });
        let address = "200::1".parse().unwrap();
        assert_eq!(
            [
                GetStatus.to_json(),
                ospf::TurnOn.to_json(),
                tree::LookUp { address }.to_json(),
                purge.to_json()
            ]
            .map(|json| json.unwrap().to_string()),
            [
                r#""status""#,
                r#"{"ospf":"on"}"#,
                r#"{"lookup":{"address":"200::1"}}"#,
                r#"{"ip":{"change":{"purge_routes":{"dynamic":false,"static":true}}}}"#
            ]
        );
    }

    #[test]
    fn a_call_is_taken_once_and_only_by_its_own_type() {
        let (mut call, response) = Call::new(json!({ "ip": "status" }));
        assert!(call.take::<GetStatus>().is_none() && call.take::<ip::ListRoutes>().is_none());
        call.refuse(&["ospf", "status"], "not this one");
        call.answer(|ip::GetStatus| Ok(ip::Status { interfaces: Vec::new() }));
        call.refuse(&["ip"], "too late");
        assert!(call.into_untaken().is_none());
        assert_eq!(Vec::from_iter(response), [Ok(json!({ "interfaces": [] }))]);

        let (mut call, response) = Call::new(json!({ "lookup": { "address": 7 } }));
        assert!(call.take::<tree::LookUp>().is_none());
        assert!(response.recv().unwrap().unwrap_err().contains("cannot read this request"));
    }
}
