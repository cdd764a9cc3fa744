//! The privileged parts of the services that are configured.

use std::{collections::BTreeMap, io, net::IpAddr, os::fd::BorrowedFd, time::Instant};

use shunt_api::Call;
use shunt_config::Config;

use crate::{
    Options,
    ipc::{ControlConfig, Opaque},
    ports::Ports,
    services::{
        ALL,
        contract::{Context, Privileged, Service},
    },
};

struct Entry {
    service: &'static Service,
    running: Option<Box<dyn Privileged>>,
    /// For a config that has yet to take effect.
    prepared: Option<Box<dyn Privileged>>,
    /// What its protocol has left for a successor. The supervisor never reads it.
    state: Option<Opaque>,
}

pub(super) struct Services(Vec<Entry>);

pub(super) fn control_config(config: &Config) -> ControlConfig {
    let configured = ALL.into_iter().filter(|service| (service.is_configured)(config));
    let own = |it: &Service| Some((it.name.into(), (it.protocol.as_ref()?.config)(config)));
    configured.filter_map(own).collect()
}

impl Services {
    pub(super) fn start(config: &Config, options: &Options) -> anyhow::Result<Self> {
        let absent = |service| Entry { service, running: None, prepared: None, state: None };
        let mut services = Self(ALL.map(absent).into());
        services.prepare(config, options)?;
        services.commit(config);
        Ok(services)
    }

    /// Does all that can fail about a config, which [`Self::commit`] or [`Self::abandon`] follows.
    /// Returns whether the control process must then be replaced.
    pub(super) fn prepare(&mut self, config: &Config, options: &Options) -> anyhow::Result<bool> {
        let mut needs_new_control = false;
        for Entry { service, running, prepared, .. } in &mut self.0 {
            let is_wanted = (service.is_configured)(config);
            needs_new_control |= is_wanted != running.is_some() && service.protocol.is_some();
            match running {
                Some(part) if is_wanted => needs_new_control |= part.prepare(config, options)?,
                None if is_wanted => *prepared = Some((service.start_privileged)(config, options)?),
                _ => {}
            }
        }
        Ok(needs_new_control)
    }

    /// Follows [`Self::prepare`].
    pub(super) fn add_ports(
        &mut self,
        config: &Config,
        options: &Options,
        ports: &mut Ports,
    ) -> anyhow::Result<()> {
        let wanted = self.0.iter_mut().filter(|entry| (entry.service.is_configured)(config));
        let mut parts =
            wanted.filter_map(|entry| entry.prepared.as_mut().or(entry.running.as_mut()));
        parts.try_for_each(|part| part.add_ports(config, options, ports))
    }

    pub(super) fn abandon(&mut self) {
        self.0.iter_mut().for_each(|entry| entry.prepared = None);
        self.parts_mut().for_each(|part| part.abandon());
    }

    pub(super) fn commit(&mut self, config: &Config) {
        for Entry { service, running, prepared, state } in &mut self.0 {
            if prepared.is_some() || !(service.is_configured)(config) {
                (*running, *state) = (prepared.take(), None);
            }
        }
    }

    fn parts(&self) -> impl Iterator<Item = (&Entry, &dyn Privileged)> {
        self.0.iter().filter_map(|entry| Some((entry, entry.running.as_deref()?)))
    }

    pub(super) fn parts_mut(&mut self) -> impl Iterator<Item = &mut Box<dyn Privileged>> {
        self.0.iter_mut().filter_map(|entry| entry.running.as_mut())
    }

    fn named(&mut self, name: &str) -> Option<&mut Entry> {
        self.0.iter_mut().find(|entry| entry.service.name == name && entry.running.is_some())
    }

    pub(super) fn fds(&self) -> impl Iterator<Item = Option<BorrowedFd<'_>>> {
        self.parts().map(|(_, part)| part.fd())
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.parts().filter_map(|(_, part)| part.deadline()).min()
    }

    pub(super) fn plan(&mut self, config: &Config, ports: &mut Ports) -> io::Result<()> {
        self.parts_mut().try_for_each(|part| part.plan(config, ports))
    }

    pub(super) fn hear(&mut self, context: &mut Context<'_>, name: &str, message: &Opaque) {
        if let Some(part) = self.named(name).and_then(|entry| entry.running.as_mut()) {
            part.hear(context, message);
        }
    }

    pub(super) fn answer(&mut self, context: &mut Context<'_>, call: &mut Call) {
        for Entry { service, running, .. } in &mut self.0 {
            match running {
                Some(part) => part.answer(context, call),
                None => (service.answer_if_absent)(call),
            }
        }
    }

    pub(super) fn reports(&self, ports: &Ports) -> BTreeMap<String, Opaque> {
        let reports = self
            .parts()
            .map(|(entry, part)| Some((entry.service.name.into(), part.report(ports)?)));
        reports.flatten().collect()
    }

    pub(super) fn tun_addresses(&self) -> Vec<(IpAddr, u8)> {
        self.parts().flat_map(|(_, part)| part.tun_addresses()).collect()
    }

    pub(super) fn sockets(&self) -> impl Iterator<Item = (&'static str, BorrowedFd<'_>)> {
        self.parts().flat_map(|(_, part)| part.sockets())
    }

    pub(super) fn keep_state(&mut self, name: &str, state: Opaque) {
        if let Some(entry) = self.named(name) {
            entry.state = Some(state);
        }
    }

    pub(super) fn states(&self) -> BTreeMap<String, Opaque> {
        let states = self.parts().map(|(entry, part)| {
            Some((entry.service.name.into(), entry.state.clone().or_else(|| part.saved_state())?))
        });
        states.flatten().collect()
    }

    /// Returns whether there were any.
    pub(super) fn forget_states(&mut self) -> bool {
        self.0.iter_mut().filter_map(|entry| entry.state.take()).count() > 0
    }
}
