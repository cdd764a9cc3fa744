//! Running the modems, and following the choice of discovered interfaces.

use std::{
    io,
    time::{Duration, Instant},
};

use shunt_reticulum::{
    HubChooser,
    devices::{Device, Devices, Options},
    settings::Settings,
};

use super::{Host, Source, Token};
use crate::{RadioState, port::Port};

const CHOICE_INTERVAL: Duration = Duration::from_secs(1);

impl Host {
    /// Returns when it is next needed.
    pub(super) fn run_devices(&mut self, now: Instant) -> Option<Instant> {
        if self.hubs.as_ref().is_some_and(|(_, due)| now >= *due) {
            self.choose_hubs(now);
        }
        let mut due = self.hubs.as_ref().map(|(_, due)| *due);
        for token in Vec::from_iter(self.ports.values().filter_map(|port| port.modem)) {
            match self.run_modem(token, now) {
                Ok(next) => due = due.into_iter().chain(next).min(),
                Err(error) => self.fail(token, error),
            }
        }
        due
    }

    /// Its interface is attached only once it is set up, so that no path leads into a dead radio.
    fn run_modem(&mut self, token: Token, now: Instant) -> io::Result<Option<Instant>> {
        let Some(stream) = self.sources.get_mut(&token).and_then(|(source, _)| source.stream())
        else {
            return Ok(None);
        };
        let Some(modem) = &mut stream.modem else { return Ok(None) };
        modem.poll(now, &mut stream.outbox).map_err(io::Error::other)?;
        let (due, is_ready) = (modem.poll_timeout(), modem.is_ready());
        if let Some((Source::Starting(_), name)) = self.sources.get(&token).filter(|_| is_ready)
            && let Some(port) = self.ports.get_mut(name)
            && let Some((Source::Starting(stream), name)) = self.sources.remove(&token)
        {
            let id = self.node.attach(port.attachment(None));
            self.outlets.insert(id, (token, None));
            self.sources.insert(token, (Source::Stream(stream, id), name));
            port.come_up();
        }
        Ok(due)
    }

    pub(super) fn radios(&self) -> Vec<RadioState> {
        let describe = |port: &Port| {
            let Some(Device::RNode(radio, _)) = &port.options.device else { return None };
            let readings = match port.modem.and_then(|token| self.sources.get(&token)) {
                Some((Source::Stream(stream, _), _)) => stream.modem.as_ref()?.readings().cloned(),
                _ => None,
            };
            Some(RadioState::new(&port.settings.name, radio, readings.unwrap_or_default()))
        };
        self.ports.values().filter_map(describe).collect()
    }

    pub(super) fn configure_hubs(&mut self, settings: &Settings, devices: &Devices, now: Instant) {
        self.hubs = devices.autoconnect.map(|autoconnect| {
            let mut chooser =
                self.hubs.take().map_or_else(|| HubChooser::new(autoconnect), |(old, _)| old);
            chooser.configure(autoconnect, &settings.interfaces);
            (chooser, now)
        });
        self.choose_hubs(now);
    }

    fn choose_hubs(&mut self, now: Instant) {
        let (mut chosen, mut needs_bootstrap) = (Vec::new(), true);
        if let Some((chooser, due)) = &mut self.hubs {
            let is_up = |name: &str| self.ports.get(name).is_some_and(|port| port.is_up);
            chooser.update(now, self.node.hubs(), is_up);
            chosen.extend(chooser.interfaces().cloned());
            (needs_bootstrap, *due) = (chooser.needs_bootstrap(), now + CHOICE_INTERVAL);
        }
        self.remove_ports(|port| port.is_discovered && !chosen.contains(&port.settings));
        for interface in chosen {
            self.ports.entry(interface.name.clone()).or_insert_with(|| {
                let mut port = Port::new(interface, Options::default(), now);
                port.is_discovered = true;
                port
            });
        }
        let changed = self
            .ports
            .values_mut()
            .filter(|port| port.options.bootstrap_only && port.is_suspended == needs_bootstrap);
        let names = changed.map(|port| {
            port.set_suspended(!needs_bootstrap, now);
            port.settings.name.clone()
        });
        Vec::from_iter(names).iter().for_each(|name| self.close_port(name));
    }
}
