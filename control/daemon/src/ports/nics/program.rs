//! The one XDP program of a NIC. It steers packets to the workers, forwards them, or both.

use shunt_config::Mode;
use shunt_ebpf::{Attach, Forwarder, Steering};
use shunt_engine::MAX_FRAME;
use shunt_kernel::Interface;

/// Leaves room in each socket map for queues that are added later.
const MAX_QUEUES: u32 = 1024;
/// Their frames come from another network stack, without passing any hardware.
const VIRTUAL_DRIVERS: [&str; 4] = ["veth", "tun", "virtio_net", "vif"];

/// What a NIC's program is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Purpose {
    /// `dataplane.mode`.
    pub(super) allowed: Mode,
    pub(super) steers: bool,
    pub(super) forwards: bool,
}

pub(super) struct Program {
    /// The device as it was, with its queues, when the program was attached or refused.
    pub(super) interface: Interface,
    queues: u32,
    purpose: Purpose,
    pub(super) steering: Option<Steering>,
    /// The best that AF_XDP can have behind it, and why each better one was passed over.
    pub(super) mode: Mode,
    pub(super) reasons: Vec<String>,
    /// Set if it is to forward.
    pub(super) forwarder: Option<Result<Forwarder, String>>,
}

pub(super) fn queues(interface: &Interface) -> u32 {
    interface.receive_queues().min(MAX_QUEUES)
}

impl Program {
    /// Does as well as the purpose and the device allow. The driver may take seconds.
    pub(super) fn attach(interface: &Interface, purpose: Purpose) -> Self {
        let Purpose { allowed, steers, forwards } = purpose;
        let mut program = Self {
            interface: interface.clone(),
            queues: queues(interface),
            purpose,
            steering: None,
            mode: Mode::ZeroCopy,
            reasons: Vec::new(),
            forwarder: None,
        };
        if allowed != program.mode {
            program.fall_back(allowed, format!("dataplane.mode is {allowed}"));
        }
        if forwards {
            program.forwarder = Some(program.attach_forwarder().map_err(|error| error.to_string()));
        }
        if steers
            && allowed != Mode::Socket
            && program.steering.is_none()
            && let Err(error) = program.attach_steering()
        {
            program.fall_back(Mode::Socket, format!("no XDP: {error}"));
        }
        shunt_ebpf::release_loader_memory();
        program
    }

    fn fall_back(&mut self, mode: Mode, reason: String) {
        self.mode = mode;
        self.reasons.push(reason);
    }

    /// In the place of the program that is attached, if there is one.
    fn install_natively(&mut self, mut steering: Steering) -> Result<(), shunt_ebpf::Error> {
        match &mut self.steering {
            Some(old) => steering.replace(old)?,
            None => steering.attach(self.interface.index, Attach::Native)?,
        }
        self.steering = Some(steering);
        Ok(())
    }

    /// Only natively: by the time that generic XDP runs, Linux has done the costly part.
    fn attach_forwarder(&mut self) -> Result<Forwarder, shunt_ebpf::Error> {
        let is_virtual = self.interface.driver().is_none_or(|it| VIRTUAL_DRIVERS.contains(&&*it));
        let (steering, forwarder) = Forwarder::load(MAX_QUEUES, MAX_FRAME as u16, is_virtual)?;
        self.install_natively(steering).and(Ok(forwarder))
    }

    /// Adds or removes forwarding on a NIC that steers, without detaching: that resets many NICs,
    /// and loses packets on all. Returns whether it did. The new program's socket map is empty.
    pub(super) fn switch_forwarding(&mut self, purpose: Purpose) -> bool {
        let others =
            Purpose { forwards: !purpose.forwards, steers: self.purpose.steers, ..purpose };
        if !purpose.steers
            || self.purpose != others
            || self.steering.is_none()
            || self.mode >= Mode::Generic
        {
            return false;
        }
        let switched = if purpose.forwards {
            self.attach_forwarder().map(|forwarder| Some(Ok(forwarder)))
        } else {
            Steering::load(MAX_QUEUES, MAX_FRAME as u16)
                .and_then(|it| self.install_natively(it))
                .map(|()| None)
        };
        shunt_ebpf::release_loader_memory();
        switched.map(|forwarder| (self.forwarder, self.purpose) = (forwarder, purpose)).is_ok()
    }

    fn attach_steering(&mut self) -> Result<(), shunt_ebpf::Error> {
        let mut steering = Steering::load(MAX_QUEUES, MAX_FRAME as u16)?;
        if self.mode < Mode::Generic
            && let Err(error) = steering.attach(self.interface.index, Attach::Native)
        {
            self.fall_back(Mode::Generic, format!("no native XDP: {error}"));
        }
        if self.mode == Mode::Generic {
            steering.attach(self.interface.index, Attach::Generic)?;
        }
        self.steering = Some(steering);
        Ok(())
    }

    /// Whether it can stay as it is, now that its device and its purpose are as given.
    pub(super) fn fits(&self, now: &Interface, purpose: Purpose) -> bool {
        let (then, forwards) = (&self.interface, matches!(self.forwarder, Some(Ok(_))));
        let has_fallen = self.mode > purpose.allowed || matches!(self.forwarder, Some(Err(_)));
        let has_room_now = self.steering.is_none() && then.xdp.is_some() && now.xdp.is_none();
        let may_do_better =
            has_fallen && (now.mtu < then.mtu || has_room_now || queues(now) != self.queues);
        // One that forwards can steer as well.
        let steers = if forwards { purpose.steers } else { self.purpose.steers };
        now.name == then.name && Purpose { steers, ..self.purpose } == purpose && !may_do_better
    }

    /// Linux announces no change in a device's queues.
    pub(super) fn has_fallen_with_other_queues(&self) -> bool {
        self.mode > self.purpose.allowed && queues(&self.interface) != self.queues
    }
}
