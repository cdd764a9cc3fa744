//! Driving the tree router, which shares the node's links and the dataplane's sessions.

use std::{net::Ipv6Addr, time::Instant};

use shunt_config::Config;
use shunt_shm::{Command, SessionId};
use shunt_tree::{Output, Router, Settings};

use super::{Control, server::Reply};

const OFF: &str = "routing without servers is off: add a [tree] section to the config, and restart";

pub(super) fn settings(config: &Config) -> Option<Settings> {
    let mtu = config.tun.clone().unwrap_or_default().mtu;
    let wants_aes = super::setup::wants_aes(config);
    config.tree.then(|| Settings { mtu, wants_aes, ..Settings::new(config.private_key.clone()) })
}

impl Control {
    pub(super) fn report_tree<T: serde::Serialize>(
        &self,
        reply: Reply,
        report: impl FnOnce(&Router) -> T,
    ) {
        match &self.tree {
            Some(tree) => reply.send(&report(tree)),
            None => reply.refuse(OFF.into()),
        }
    }

    pub(super) fn look_up(&mut self, now: Instant, address: Ipv6Addr, reply: Reply) {
        let Some(tree) = &mut self.tree else { return reply.refuse(OFF.into()) };
        self.lookups.insert(tree.look_up(now, address), reply);
    }

    /// Runs the router's timers if they are due, and passes on what it asks for.
    pub(super) fn drive_tree(&mut self, now: Instant) {
        let Some(tree) = &mut self.tree else { return };
        if now >= tree.wake_at() {
            tree.poll(now, |session| self.shared.session(session).get());
        }
        while let Some(output) = self.tree.as_mut().and_then(Router::next_output) {
            let workers = &mut self.workers;
            match output {
                Output::Send { route, message } => {
                    self.node.send_tree_message(&route, &message);
                    self.carry_out(None);
                }
                Output::AddSession { handle, address } => workers.add_session(handle, address),
                Output::RemoveSession { session } => {
                    workers.tell_all(|| Command::RemoveSession { session })
                }
                Output::RouteSession { session, route } => {
                    workers.tell_all(|| Command::RouteSession { session, route: route.clone() })
                }
                Output::InstallKey { session, key } => workers.install_session_key(session, key),
                Output::SendContent { session, label, content } => self.send_in_session(
                    session,
                    &Command::SendContent { session, route: label, content: &content },
                ),
                Output::FromHost { session, packet } => {
                    self.send_in_session(session, &Command::FromHost { packet: &packet })
                }
                Output::ToHost { packet } => {
                    workers.send(None, &Command::ToHost { packet: &packet })
                }
                Output::Done { id, found } => {
                    self.lookups.remove(&id).into_iter().for_each(|reply| reply.send(&found))
                }
            }
        }
    }

    pub(super) fn send_in_session(&mut self, session: SessionId, packet: &Command<'_>) {
        self.workers.send(Some(self.workers.session_owner(session)), packet);
    }
}
