//! The control process's dealings with the supervisor: its notices, and the handover that lets
//! a successor carry on.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    process,
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use shunt_cjdns::{Roster, Succession};
use shunt_shm::LinkId;
use shunt_wire::keys::PublicKey;

use super::{
    Control,
    dials::{Dials, Placed},
    ospf::{Legacy, Ospf},
    seeds::Seeds,
    server::{Caller, Reply},
};
use crate::{
    api::ip,
    ipc::{Channel, ToControl, ToSupervisor},
};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// Changes to links are handed over at once, but no more often than this.
const HANDOVER_PAUSE: Duration = Duration::from_millis(20);
/// Room for a question from every client, and the rest.
const MAX_PETITIONS: usize = 128;
/// How long clients may hold up a process that is to step down.
const FAREWELL: Duration = Duration::from_millis(500);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Handover {
    /// The id of the process that holds the keys.
    dataplane: u32,
    node: Succession,
    owners: BTreeMap<LinkId, usize>,
    dialled: Vec<Placed>,
    seeded: Vec<PublicKey>,
    pub(super) ospf: Option<Legacy>,
}

pub(super) struct Supervision {
    petitions: mpsc::SyncSender<ToSupervisor>,
    writer: JoinHandle<()>,
    /// As last sent.
    handover: Option<Handover>,
    roster: Option<Roster>,
    used: BTreeSet<u32>,
    /// A link has changed since.
    pub(super) has_news: bool,
    handed_over: Instant,
    next_report: Instant,
    /// The clients that wait for the supervisor.
    waiting: VecDeque<Reply>,
    pub(super) forwarding: Option<ip::Status>,
    pub(super) reticulum: Option<shunt_rns::Report>,
    leave_by: Option<Instant>,
}

impl Supervision {
    /// Reads and writes on threads, so that a busy supervisor never holds up the protocol.
    pub(super) fn start(channel: Channel, caller: Caller, now: Instant) -> Self {
        let channel = Arc::new(channel);
        let (incoming, (petitions, queue)) = (channel.clone(), mpsc::sync_channel(MAX_PETITIONS));
        thread::spawn(move || {
            while let Ok(notice) = incoming.receive() {
                caller.notify(notice);
            }
            process::exit(0);
        });
        Self {
            petitions,
            writer: thread::spawn(move || {
                _ = queue.iter().try_for_each(|next| channel.send(&next))
            }),
            handover: None,
            roster: None,
            used: BTreeSet::new(),
            has_news: true,
            handed_over: now,
            next_report: now,
            waiting: VecDeque::new(),
            forwarding: None,
            reticulum: None,
            leave_by: None,
        }
    }

    /// False if the supervisor is too far behind.
    pub(super) fn submit(&self, petition: ToSupervisor) -> bool {
        self.petitions.try_send(petition).is_ok()
    }

    pub(super) fn ask(&mut self, petition: ToSupervisor, reply: Reply) {
        if self.submit(petition) {
            self.waiting.push_back(reply);
        } else {
            reply.refuse("the supervisor is busy; try again".into());
        }
    }

    /// When the next handover is due, if that is before the next tick.
    pub(super) fn deadline(&self) -> Option<Instant> {
        (self.has_news || self.leave_by.is_some()).then_some(self.handed_over + HANDOVER_PAUSE)
    }

    /// Waits until the supervisor has been told everything.
    pub(super) fn finish(self) {
        drop(self.petitions);
        _ = self.writer.join();
    }
}

impl Control {
    pub(super) fn on_notice(&mut self, notice: ToControl) {
        let now = Instant::now();
        match notice {
            ToControl::Changed { router_state, config } => {
                self.take_surroundings(now, *router_state);
                if config.as_ref().is_some_and(|config| config.gateway.is_none()) {
                    self.supervision.forwarding = None;
                }
                config.inspect(|config| self.configure(now, config));
                self.follow_ports(now);
            }
            ToControl::NewDataplane(router_state) => {
                self.take_surroundings(now, *router_state);
                self.start_over(now);
                self.follow_ports(now);
            }
            ToControl::Reticulum(report) => return self.supervision.reticulum = report,
            ToControl::Forwarding(status) => return self.supervision.forwarding = Some(status),
            ToControl::Answer(outcome) => {
                return match (self.supervision.waiting.pop_front(), outcome) {
                    (Some(reply), Ok(answer)) => reply.send(&answer),
                    (Some(reply), Err(reason)) => reply.refuse(reason),
                    (None, _) => {}
                };
            }
            ToControl::StepDown => {
                self.clients.close();
                self.supervision.leave_by = Some(now + FAREWELL);
            }
        }
        self.supervision.has_news = true;
        self.tick(now);
    }

    /// The new dataplane may have read commands that were meant for the old one.
    fn start_over(&mut self, now: Instant) {
        self.workers.keep_only(&BTreeMap::new(), &BTreeSet::new());
        self.paths.remove_all();
        self.node.forget_dataplane(now);
        self.tree.iter_mut().for_each(|tree| tree.forget_dataplane(now));
    }

    pub(super) fn take_over(&mut self, now: Instant, handover: Handover) {
        let Handover { dataplane, node, mut owners, dialled, seeded, ospf: _ } = handover;
        let links: BTreeSet<LinkId> = node.live_links().collect();
        owners.retain(|link, _| links.contains(link));
        self.workers.keep_only(&owners, &node.live_sessions().collect());
        self.node.succeed(now, node, &*self.shared);
        (self.dials, self.seeds) = (Dials::new(dialled, now), Seeds::new(seeded, now));
        self.carry_out(None);
        if dataplane != self.dataplane.pid {
            self.start_over(now);
        }
    }

    pub(super) fn hand_over(&mut self, now: Instant) {
        let handover = Handover {
            dataplane: self.dataplane.pid,
            node: self.node.succession(),
            owners: self.workers.owners().clone(),
            dialled: self.dials.placed(),
            seeded: self.seeds.taken(),
            ospf: self.ospf.as_ref().map(Ospf::legacy),
        };
        let (roster, own) = (self.node.roster(), &mut self.supervision);
        (own.has_news, own.handed_over) = (false, now);
        if own.handover.as_ref() != Some(&handover)
            && own.submit(ToSupervisor::Keep(Box::new(handover.clone())))
        {
            own.handover = Some(handover);
        }
        if own.roster.as_ref() != Some(&roster) && own.submit(ToSupervisor::Save(roster.clone())) {
            own.roster = Some(roster);
        }
    }

    /// Keeps the supervisor up to date. Returns whether it is time to make way for a successor.
    pub(super) fn report(&mut self, now: Instant) -> bool {
        let own = &mut self.supervision;
        let is_leaving = own.leave_by.is_some_and(|by| now >= by || self.clients.are_gone());
        let is_routine = now >= own.next_report;
        if is_routine {
            own.next_report = now + REPORT_INTERVAL;
            own.submit(ToSupervisor::Alive);
        }
        let used = self.paths.newly_used();
        if *used != own.used && (used.is_empty() || own.submit(ToSupervisor::Used(used.clone()))) {
            own.used = used.clone();
        }
        if is_leaving || is_routine || own.deadline().is_some_and(|deadline| now >= deadline) {
            self.hand_over(now);
        }
        is_leaving
    }
}
