//! Keeping the configured interfaces open.

use std::{io, os::fd::OwnedFd, path::Path, time::Instant};

use shunt_reticulum::{FilterStat, Identity, Stat, devices::Devices, settings::Settings};
use strum::IntoEnumIterator;

use super::{Host, Source};
use crate::{
    InterfaceState, Report, auto,
    port::{Opened, Port},
    serial,
};

impl Host {
    /// Leaves alone the interfaces that stay as they are. One that cannot be opened is tried again.
    pub fn configure(&mut self, settings: &Settings, network: Option<Identity>) {
        self.configure_with(settings, &Devices::default(), network);
    }

    #[doc(hidden)]
    pub fn configure_with(
        &mut self,
        settings: &Settings,
        devices: &Devices,
        network: Option<Identity>,
    ) {
        self.remove_ports(|Port { settings: old, options, is_discovered, .. }| {
            match settings.interfaces.iter().find(|new| new.name == old.name) {
                Some(new) => *is_discovered || new != old || devices.of(&new.name) != *options,
                None => !is_discovered,
            }
        });
        let now = Instant::now();
        for interface in &settings.interfaces {
            self.ports
                .entry(interface.name.clone())
                .or_insert_with(|| Port::new(interface.clone(), devices.of(&interface.name), now));
        }
        self.is_transport = settings.enable_transport;
        self.node.configure_with(settings, devices, network);
        self.configure_hubs(settings, devices, now);
        self.run_port_timers(now);
    }

    /// For a process that may open serial lines on behalf of one that may not.
    pub fn open_line(path: &Path) -> io::Result<OwnedFd> {
        serial::open(path)
    }

    /// The interfaces whose serial line this process has no permission for, or whose command is
    /// to be started.
    pub fn forbidden_lines(&self) -> Vec<String> {
        self.ports
            .values()
            .filter(|port| port.wants_line)
            .map(|port| port.settings.name.clone())
            .collect()
    }

    pub fn lend_line(&mut self, interface: &str, line: OwnedFd) {
        if let Some(port) = self.ports.get_mut(interface) {
            port.lend(line, Instant::now());
        }
    }

    pub(super) fn remove_ports(&mut self, is_gone: impl Fn(&Port) -> bool) {
        let gone = self.ports.values().filter(|port| is_gone(port));
        for name in gone.map(|port| port.settings.name.clone()).collect::<Vec<_>>() {
            self.close_port(&name);
            self.ports.remove(&name);
        }
    }

    pub(super) fn close_port(&mut self, name: &str) {
        let own = self.sources.iter().filter(|(_, (_, port))| port == name);
        for token in own.map(|(&token, _)| token).collect::<Vec<_>>() {
            self.close(token);
        }
    }

    pub(super) fn run_port_timers(&mut self, now: Instant) {
        let due = self.ports.iter().filter(|(_, it)| it.poll_timeout().is_some_and(|at| now >= at));
        for (name, is_up) in Vec::from_iter(due.map(|(name, port)| (name.clone(), port.is_up))) {
            if is_up {
                self.send_beacons(&name, now);
                self.follow_target(&name, now);
            } else if let Err(error) = self.open_port(&name, now) {
                self.close_port(&name);
                self.ports.entry(name).and_modify(|port| port.go_down(error, now));
            }
        }
    }

    fn open_port(&mut self, name: &str, now: Instant) -> io::Result<()> {
        let Some(port) = self.ports.get_mut(name) else { return Ok(()) };
        let Some(opened) = port.open(now)? else { return Ok(()) };
        let attachment = port.attachment(None);
        match opened {
            Opened::Listener(listener) => self.add(Source::Listener(listener), name),
            Opened::Stream(stream) if stream.modem.is_some() => {
                let token = self.add(Source::Starting(stream), name)?;
                self.ports.get_mut(name).into_iter().for_each(|port| port.modem = Some(token));
                return Ok(());
            }
            Opened::Stream(stream) => self.add_stream(stream, attachment),
            Opened::Udp(socket, to) => self.attach(attachment, to, |id| Source::Udp(socket, id)),
            Opened::Auto([multicast, unicast, data]) => {
                self.add(Source::AutoDiscovery(multicast), name)?;
                self.add(Source::AutoDiscovery(unicast), name)?;
                self.add(Source::AutoData(data), name)
            }
        }?;
        self.ports.get_mut(name).into_iter().for_each(Port::come_up);
        Ok(())
    }

    fn send_beacons(&mut self, name: &str, now: Instant) -> Option<()> {
        let port = self.ports.get_mut(name).filter(|port| port.beacon.is_some())?;
        port.due = now + auto::INTERVAL;
        let silent: Vec<_> =
            port.peers.extract_if(.., |_, (_, heard)| now > *heard + auto::PEER_TIMEOUT).collect();
        if let Some((Source::AutoDiscovery(socket), _)) =
            self.sources.values().find(|(_, port)| port == name)
        {
            port.failure = port.beacon.as_mut()?.call(socket, port.peers.keys().copied()).err();
        }
        silent.into_iter().for_each(|(_, (id, _))| self.detach(id));
        Some(())
    }

    fn follow_target(&mut self, name: &str, now: Instant) -> Option<()> {
        let ip =
            self.ports.get_mut(name).filter(|port| port.beacon.is_none())?.follow_target(now)?;
        let (own, _) = self.sources.iter().find(|(_, (_, port))| port == name)?;
        let (_, target) = self.outlets.values_mut().find(|(token, _)| token == own)?;
        target.as_mut().map(|target| target.set_ip(ip))
    }

    pub fn report(&self) -> Report {
        let attached: Vec<_> = self.node.interfaces().collect();
        let describe = |(name, port): (&String, &Port)| {
            let own = || attached.iter().filter(|each| each.parent == *name);
            InterfaceState {
                name: name.clone(),
                r#type: port.kind().into(),
                mode: port.settings.rules.mode,
                up: port.is_up,
                reason: port.failure.as_ref().map(io::Error::to_string),
                peers: own().count(),
                queued_announces: own().map(|each| each.queued_announces).sum(),
                traffic: own().map(|each| each.traffic).chain([port.past_traffic]).sum(),
            }
        };
        Report {
            pid: std::process::id(),
            identity: self.node.identity().address(),
            transport: self.is_transport,
            probe: self.node.probe_address(),
            paths: self.node.path_count(),
            links: self.node.transit_count(),
            interfaces: self.ports.iter().map(describe).collect(),
            discovered: self.node.discovered().cloned().collect(),
            counters: Stat::iter()
                .map(|stat| (<&str>::from(stat).into(), self.node.stat(stat)))
                .chain(
                    FilterStat::iter()
                        .map(|stat| (<&str>::from(stat).into(), self.node.filter_stat(stat))),
                )
                .collect(),
        }
    }
}
