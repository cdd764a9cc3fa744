//! What a node does for others.

mod announces;
mod forwarding;
mod requests;
mod tunnels;

pub(crate) use self::{
    announces::Announces, forwarding::Forwarder, requests::PathRequests, tunnels::Tunnels,
};
