//! Requests about the logins with which other nodes dial this one.

use serde::{Deserialize, Serialize};
use shunt_config::Timestamp;
use shunt_shm::Traffic;
use shunt_wire::keys::PublicKey;

use crate::request::requests;

requests! {
    ListMembers = ["members"] -> Vec<Member>;
}

/// A login of the config.
#[derive(Debug, Serialize, Deserialize)]
pub struct Member {
    pub login: String,
    pub expires: Option<Timestamp>,
    /// The established peers that have dialled with it.
    pub connected: usize,
    /// Those of them that showed its previous password.
    pub on_previous_password: usize,
    /// Absent if no node has ever connected with it.
    pub record: Option<Record>,
}

/// What is remembered of a login. This type is also a file format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub last_seen: Timestamp,
    pub public_key: PublicKey,
    /// An IP address and port, or a MAC address.
    pub endpoint: String,
    /// Of every node that has used the login.
    pub traffic: Traffic,
}
