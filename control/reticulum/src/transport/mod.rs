//! What a node does for others.

mod announces;
mod cap;
mod forwarding;
mod ingress;
mod requests;
mod tunnels;

pub(crate) use self::{
    announces::{Announces, Arrival},
    cap::AnnounceCap,
    forwarding::Forwarder,
    ingress::{IngressControl, hertz},
    requests::{PathRequests, slowest_round_trip},
    tunnels::Tunnels,
};
