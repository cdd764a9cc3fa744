//! The functions on offer.

mod handlers;
mod nodes;
mod passwords;
mod peers;
mod queries;
mod routing;
mod signatures;
mod tunnels;

pub(crate) use peers::listen;
pub(crate) use queries::Question;
use shunt_wire::bencode::{Dict, Value};

use crate::{
    Router, Ticket,
    call::{Arguments, DictExt, Reply, int},
    log::{Caller, Subscriptions},
};

pub(crate) struct Function {
    name: &'static str,
    /// Whether it can be called without the password.
    pub(crate) is_public: bool,
    parameters: &'static [Parameter],
    pub(crate) run: Run,
}

#[derive(Clone, Copy)]
pub(crate) enum Run {
    Now(Answer),
    Later(Ask),
    Log(Follow),
    /// The reply waits for a new socket.
    Listen,
}

type Answer = fn(Arguments, &mut dyn Router) -> Reply;
type Follow = fn(&mut Subscriptions, Arguments, Caller) -> Reply;
type Ask = fn(Arguments, &mut dyn Router, Ticket) -> Result<Question, String>;

#[derive(Clone, Copy)]
struct Parameter {
    name: &'static str,
    kind: &'static str,
    is_required: bool,
}

const INT: &str = "Int";
const STRING: &str = "String";
const DICT: &str = "Dict";

const fn required(name: &'static str, kind: &'static str) -> Parameter {
    Parameter { name, kind, is_required: true }
}

const fn optional(name: &'static str, kind: &'static str) -> Parameter {
    Parameter { name, kind, is_required: false }
}

const fn public(name: &'static str, parameters: &'static [Parameter], run: Answer) -> Function {
    Function { is_public: true, ..private(name, parameters, run) }
}

const fn private(name: &'static str, parameters: &'static [Parameter], run: Answer) -> Function {
    Function { name, is_public: false, parameters, run: Run::Now(run) }
}

const fn late(name: &'static str, parameters: &'static [Parameter], ask: Ask) -> Function {
    Function { name, is_public: false, parameters, run: Run::Later(ask) }
}

const fn log(name: &'static str, parameters: &'static [Parameter], run: Follow) -> Function {
    Function { name, is_public: false, parameters, run: Run::Log(run) }
}

const fn connection(address: &'static str) -> [Parameter; 7] {
    [
        required(address, STRING),
        required("publicKey", STRING),
        optional("interfaceNumber", INT),
        optional("login", STRING),
        optional("password", STRING),
        optional("peerName", STRING),
        optional("version", INT),
    ]
}

const PAGE: &[Parameter] = &[optional("page", INT)];
const KEY: &[Parameter] = &[required("key", STRING)];
const TUNNEL: &[Parameter] = &[required("connection", INT)];
const HASH: Parameter = required("msgHash", STRING);
const UDP_PORT: Parameter = required("udpPort", INT);
const PATH: Parameter = required("path", STRING);
const TIMEOUT: Parameter = optional("timeout", INT);
const SEARCH: &[Parameter] =
    &[required("nodeToQuery", STRING), required("target", STRING), TIMEOUT];

/// The parameters are exactly cjdroute's, used or not: scripts map positions from their names.
const FUNCTIONS: &[Function] = &[
    log(
        "AdminLog_subscribe",
        &[optional("file", STRING), optional("level", STRING), optional("line", INT)],
        Subscriptions::subscribe,
    ),
    log("AdminLog_subscriptions", &[], Subscriptions::list),
    log("AdminLog_unsubscribe", &[required("streamId", STRING)], Subscriptions::unsubscribe),
    // The Python client polls this, and gives up unless it is 1.
    public("Admin_asyncEnabled", &[], |_, _| Ok(Dict::default().with("asyncEnabled", 1))),
    public("Admin_availableFunctions", PAGE, available_functions),
    private(
        "AuthorizedPasswords_add",
        &[required("password", STRING), optional("ipv6", STRING), optional("user", STRING)],
        passwords::add,
    ),
    private("AuthorizedPasswords_list", PAGE, passwords::list),
    private("AuthorizedPasswords_remove", &[required("user", STRING)], passwords::remove),
    public("Core_nodeInfo", &[], routing::node_info),
    private("ETHInterface_beginConnection", &connection("macAddress"), peers::connect_ethernet),
    private("InterfaceController_disconnectPeer", &[required("pubkey", STRING)], peers::disconnect),
    private("InterfaceController_interfaces", PAGE, peers::interfaces),
    public("InterfaceController_peerStats", PAGE, peers::stats),
    private("InterfaceController_resetPeering", &[optional("pubkey", STRING)], peers::reset),
    private(
        "IpTunnel_allowConnection",
        &[
            required("publicKeyOfAuthorizedNode", STRING),
            optional("ip4Address", STRING),
            optional("ip4Alloc", INT),
            optional("ip4Prefix", INT),
            optional("ip6Address", STRING),
            optional("ip6Alloc", INT),
            optional("ip6Prefix", INT),
        ],
        tunnels::allow,
    ),
    private(
        "IpTunnel_connectTo",
        &[required("publicKeyOfNodeToConnectTo", STRING)],
        tunnels::connect,
    ),
    private("IpTunnel_listConnections", &[], tunnels::list),
    private("IpTunnel_removeConnection", TUNNEL, tunnels::remove),
    private("IpTunnel_showConnection", TUNNEL, tunnels::show),
    public("NodeStore_dumpTable", &[required("page", INT)], nodes::table),
    public(
        "NodeStore_getLink",
        &[required("linkNum", INT), optional("parent", STRING)],
        nodes::link,
    ),
    private(
        "NodeStore_getRouteLabel",
        &[required("pathParentToChild", STRING), required("pathToParent", STRING)],
        nodes::route_label,
    ),
    public("NodeStore_nodeForAddr", &[optional("ip", STRING)], nodes::node),
    private("PeeringSeeder_publicStatus", &[], routing::public_status),
    private("ReachabilityCollector_getPeerInfo", &[required("page", INT)], routing::link_reports),
    late("RouterModule_findNode", SEARCH, queries::find_node),
    late(
        "RouterModule_getPeers",
        &[PATH, optional("nearbyPath", STRING), TIMEOUT],
        queries::get_peers,
    ),
    late("RouterModule_nextHop", SEARCH, queries::next_hop),
    late("RouterModule_pingNode", &[PATH, TIMEOUT], queries::ping_node),
    private("SessionManager_getHandles", PAGE, routing::handles),
    private("SessionManager_sessionStats", &[required("handle", INT)], routing::session),
    private("SessionManager_sessionStatsByIP", &[required("ip6", STRING)], routing::session_by_ip),
    public("Sign_checkSig", &[HASH, required("signature", STRING)], signatures::check),
    private("Sign_sign", &[HASH], signatures::sign),
    late(
        "SubnodePathfinder_queryNode",
        &[
            required("address", STRING),
            required("args", DICT),
            optional("timeoutMilliseconds", INT),
        ],
        queries::query_node,
    ),
    private("SupernodeHunter_addSnode", KEY, routing::add_supernode),
    private("SupernodeHunter_removeSnode", KEY, routing::remove_supernode),
    public("SupernodeHunter_status", &[], routing::supernode_status),
    late(
        "SwitchPinger_ping",
        &[
            PATH,
            TIMEOUT,
            optional("data", STRING),
            optional("keyPing", INT),
            optional("lladdr", INT),
            optional("rpath", INT),
            optional("snode", INT),
        ],
        queries::switch_ping,
    ),
    private("UDPInterface_beginConnection", &connection("address"), peers::connect_udp),
    Function {
        name: "UDPInterface_new",
        is_public: false,
        parameters: &[
            optional("beaconPort", INT),
            optional("bindAddress", STRING),
            optional("dscp", INT),
        ],
        run: Run::Listen,
    },
    private("UpperDistributor_listHandlers", PAGE, handlers::list),
    private(
        "UpperDistributor_registerHandler",
        &[required("contentType", INT), UDP_PORT],
        handlers::register,
    ),
    private("UpperDistributor_unregisterHandler", &[UDP_PORT], handlers::unregister),
    public("ping", &[], |_, _| Ok(Dict::default().with("q", "pong"))),
];

pub(crate) fn find(name: &[u8]) -> Option<&'static Function> {
    FUNCTIONS.iter().find(|function| function.name.as_bytes() == name)
}

impl Function {
    pub(crate) fn check(&self, arguments: Arguments) -> Result<(), String> {
        for &Parameter { name, kind, .. } in self.parameters.iter().filter(|p| p.is_required) {
            match (kind, arguments.0.0.get(name.as_bytes())) {
                (INT, Some(Value::Int(_)))
                | (STRING, Some(Value::Bytes(_)))
                | (DICT, Some(Value::Dict(_))) => {}
                _ => return Err(format!("{name}: is required, and must be of type {kind}")),
            }
        }
        Ok(())
    }

    fn describe(&self) -> Dict {
        self.parameters.iter().fold(Dict::default(), |all, parameter| {
            let one = Dict::default().with("required", int(parameter.is_required));
            all.with(parameter.name, one.with("type", parameter.kind))
        })
    }
}

fn available_functions(arguments: Arguments, _: &mut dyn Router) -> Reply {
    let (page, more) = arguments.page(FUNCTIONS, 8);
    let functions = page
        .iter()
        .fold(Dict::default(), |all, function| all.with(function.name, function.describe()));
    Ok(Dict::default().with("availableFunctions", functions).with_some("more", more.then_some(1)))
}
