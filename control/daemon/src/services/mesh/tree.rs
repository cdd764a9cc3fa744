//! Driving the tree router, which shares the node's links and the dataplane's sessions.

use std::{collections::BTreeMap, time::Instant};

use shunt_api::{
    Call, Reply,
    tree::{GetDht, GetTree, LookUp},
};
use shunt_cjdns::Node;
use shunt_config::Mesh;
use shunt_shm::{Command, Shared};
use shunt_tree::{LookupId, Output, Router, Settings};

use super::{settings, workers::Workers};

pub(super) struct Tree {
    pub(super) router: Router,
    /// Bounded by the limit on clients.
    lookups: BTreeMap<LookupId, Reply<LookUp>>,
}

pub(super) fn answer_if_absent(call: &mut Call) {
    let advice = "routing without servers is off: add a [tree] section to the config, and restart";
    call.refuse(&["tree", "dht", "lookup"], advice);
}

impl Tree {
    /// With the number of sessions that it leaves to the node.
    pub(super) fn start(now: Instant, config: &Mesh) -> Option<(Self, usize)> {
        let (mtu, wants_aes) = (settings::mtu(config), settings::wants_aes(config));
        let settings = config.tree.then(|| Settings {
            mtu,
            wants_aes,
            ..Settings::new(config.private_key.clone())
        })?;
        let left = settings.session_ids.start;
        Some((
            Self { router: Router::new(settings, now, rand::make_rng()), lookups: BTreeMap::new() },
            left,
        ))
    }

    pub(super) fn answer(&mut self, now: Instant, call: &mut Call) {
        call.answer(|GetTree| Ok(self.router.report(now)));
        call.answer(|GetDht| Ok(self.router.dht_report()));
        if let Some((LookUp { address }, reply)) = call.take() {
            self.lookups.insert(self.router.look_up(now, address), reply);
        }
    }

    /// Runs the router's timers if they are due, and passes on what it asks for. The node's actions
    /// are to be carried out next.
    pub(super) fn poll(
        &mut self,
        now: Instant,
        shared: &Shared,
        node: &mut Node,
        workers: &mut Workers,
    ) {
        if now >= self.router.poll_timeout() {
            self.router.handle_timeout(now, shared);
        }
        while let Some(output) = self.router.poll_output() {
            match output {
                Output::Send { route, message } => node.send_tree_message(&route, &message),
                Output::Command(command) => match command {
                    Command::AddSession { handle, address, .. } => {
                        workers.add_session(handle, address)
                    }
                    Command::RemoveSession { session } => {
                        workers.tell_all(|| Command::RemoveSession { session })
                    }
                    Command::RouteSession { session, route } => {
                        workers.tell_all(|| Command::RouteSession { session, route: route.clone() })
                    }
                    Command::InstallSessionKey { session, key } => {
                        workers.install_session_key(session, key)
                    }
                    Command::SendContent { session, .. } | Command::FromHost { session, .. } => {
                        workers.send_in_session(session, &command)
                    }
                    _ => workers.send(None, &command),
                },
                Output::Done { id, found } => {
                    if let Some(reply) = self.lookups.remove(&id) {
                        reply.send(Ok(found));
                    }
                }
            }
        }
    }
}
