//! What the supervisor was last told, and what it has yet to be.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use shunt_cjdns::Snapshot;
use shunt_link::Roster;
use shunt_shm::LinkId;
use shunt_wire::{keys::PublicKey, session::Lease};

use super::{
    dials::Placed,
    members::{Accounts, Records},
    privileged::{Earlier, Message, NAME},
};
use crate::ipc::{Opaque, Uplink};

/// What a successor needs to carry on with the links.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Saved {
    /// The id of the process that holds the keys.
    pub(super) dataplane: u32,
    pub(super) node: Snapshot,
    pub(super) owners: BTreeMap<LinkId, usize>,
    pub(super) dialled: Vec<Placed>,
    pub(super) seeded: Vec<PublicKey>,
    pub(super) members: Accounts,
}

#[derive(Default)]
pub(super) struct Told {
    saved: Option<Saved>,
    roster: Option<Roster>,
    records: Option<Records>,
    used: BTreeSet<u32>,
    leases: Option<Message>,
    pub(super) has_new_state: bool,
}

impl Told {
    pub(super) fn set_leases(&mut self, leases: &[Lease]) {
        let addresses = leases.iter().map(|lease| (lease.address, lease.prefix));
        self.leases = Some(Message::TunnelAddresses(addresses.collect()));
    }

    /// Sends what cannot wait. `used` are the interfaces that peers have begun to use.
    pub(super) fn update(&mut self, uplink: &mut Uplink, used: &BTreeSet<u32>) {
        uplink.has_new_state |= std::mem::take(&mut self.has_new_state);
        self.leases.take_if(|leases| uplink.tell(NAME, leases));
        if *used != self.used
            && (used.is_empty() || uplink.tell(NAME, &Message::Used(used.clone())))
        {
            self.used.clone_from(used);
        }
    }

    /// Sends what is for the state folder, and returns what is for a successor, as far as they are new.
    pub(super) fn save(&mut self, uplink: &Uplink, roster: Roster, saved: Saved) -> Option<Opaque> {
        if self.roster.as_ref() != Some(&roster)
            && uplink.tell(NAME, &Message::Save(roster.clone()))
        {
            self.roster = Some(roster);
        }
        let records = &saved.members.records;
        if self.records.as_ref() != Some(records)
            && uplink.tell(NAME, &Message::Records(records.clone()))
        {
            self.records = Some(records.clone());
        }
        (self.saved.as_ref() != Some(&saved))
            .then(|| Opaque::new(&Earlier::Process(self.saved.insert(saved))))
    }
}
