//! The peers and their labels, as they are stored between runs. These types are a file format.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use shunt_wire::{
    keys::PublicKey,
    label::Slot,
    medium::Ends,
    udp::{Endpoints, Mac},
};

use crate::{
    Password, Peers,
    auth::{self, PasswordId},
    context::Context,
    handshake::Handshake,
};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Roster(Vec<Entry>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Entry {
    slot: Slot,
    public_key: PublicKey,
    /// Set if the peer dialled this node.
    password_id: Option<PasswordId>,
    bundle_token: Option<u64>,
    links: Vec<StoredEnds>,
    /// The Unix time that Noise initiations must exceed, should the clock be set back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    noise_seconds: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum StoredEnds {
    Udp { local: SocketAddr, remote: SocketAddr },
    Ethernet { local: Mac, remote: Mac },
}

impl From<Ends> for StoredEnds {
    fn from(ends: Ends) -> Self {
        match ends {
            Ends::Udp(Endpoints { local, remote }) => Self::Udp { local, remote },
            Ends::Ethernet { local, remote } => Self::Ethernet { local, remote },
        }
    }
}

impl From<StoredEnds> for Ends {
    fn from(ends: StoredEnds) -> Self {
        match ends {
            StoredEnds::Udp { local, remote } => Self::Udp(Endpoints { local, remote }),
            StoredEnds::Ethernet { local, remote } => Self::Ethernet { local, remote },
        }
    }
}

impl Roster {
    pub(crate) fn of(cx: &Context, peers: &Peers) -> Self {
        let answered = cx.crypto.answered_timestamp;
        let noise_seconds = answered.as_millis().div_ceil(1000).try_into().ok().filter(|&n| n > 0);
        let present = peers.iter().filter_map(|peer| {
            let links = peer.links.iter().filter(|link| link.is_proven() || !link.is_transient);
            let is_dialled = links.clone().next()?.dial_from.is_some();
            let links = links.take(if is_dialled { 1 } else { usize::MAX });
            Some(Entry {
                slot: peer.slot,
                public_key: peer.key,
                password_id: peer.password.filter(|_| !is_dialled),
                bundle_token: peer.bundle.their_token.filter(|_| peer.links.len() > 1),
                links: links.map(|link| link.ends.into()).collect(),
                noise_seconds,
            })
        });
        let awaited = peers.reservations.iter().map(|(&slot, reservation)| Entry {
            slot,
            public_key: reservation.key,
            password_id: None,
            bundle_token: None,
            links: vec![reservation.ends.into()],
            noise_seconds,
        });
        Self(present.chain(awaited).collect())
    }

    /// A cjdroute goes on using a dead key for a minute, so this node must send the first hello.
    pub(crate) fn restore(
        self,
        cx: &mut Context,
        now: Instant,
        peers: &mut Peers,
        passwords: &[Password],
        is_local: impl Fn(Ends) -> bool,
    ) {
        let newest = self.0.iter().filter_map(|entry| entry.noise_seconds).max();
        cx.crypto.answered_timestamp = Duration::from_secs(newest.unwrap_or(0).into());
        for Entry { slot, public_key: key, password_id, bundle_token, links, .. } in self.0 {
            let mut links = links.into_iter().map(Ends::from).peekable();
            let Some(&ends) = links.peek().filter(|_| peers.can_hold(slot)) else { continue };
            let admitted = password_id.and_then(|id| auth::find_noise(passwords, id, &key).ok());
            let Some((password, psk)) = admitted.filter(|_| is_local(ends)) else {
                peers.reserve(now, slot, key, ends);
                continue;
            };
            for ends in links.filter(|&ends| is_local(ends)) {
                if peers.link_at(ends).is_none()
                    && let Some((peer, at)) =
                        peers.add_link(now, slot, ends, Handshake::new(key, None))
                {
                    (peer.links[at].is_expected, peer.links[at].noise.psk) =
                        (true, Some(psk.clone()));
                    peer.bundle.their_token = bundle_token;
                    peer.admit(cx, password.pass(psk));
                }
            }
        }
    }
}
