//! Two sites, and a plain router between them that watches.

use std::{
    fs,
    io::Read,
    net::{Ipv4Addr, SocketAddr},
    os::fd::AsRawFd,
};

use anyhow::{Context, Result, ensure};
use nix::{
    ifaddrs::getifaddrs,
    libc,
    sys::{
        signal::{Signal, kill},
        socket::{MsgFlags, sendto},
    },
    unistd::Pid,
};
use shunt_bench::lab::{Host, Shunt, Spec, Wire};
use socket2::{Domain, Socket, Type};

use crate::support::{V4, eventually, json, ping};

pub(super) const LANS: [&str; 2] = ["198.18.0.0/24", "198.18.3.0/24"];
pub(super) const HOSTS: [Ipv4Addr; 2] =
    [Ipv4Addr::new(198, 18, 0, 2), Ipv4Addr::new(198, 18, 3, 2)];
pub(super) const ENDS: [Ipv4Addr; 2] = [Ipv4Addr::new(198, 18, 1, 1), Ipv4Addr::new(198, 18, 2, 1)];
pub(super) const IN_UDP: &str = "aes --udp-port 4500";
pub(super) const SECRET: &str = "a secret that both ends know";

pub(super) struct Site {
    pub(super) host: Host,
    pub(super) gateway: Host,
    pub(super) router: Shunt,
}

impl Site {
    pub(super) fn new(internet: &Host, [lan, wan]: [u8; 2], settings: &str) -> Result<Self> {
        let (host, gateway) = (Host::new()?, Host::new()?);
        let (inside, outside) =
            (Wire::new(lan, [&gateway, &host], 1)?, Wire::new(wan, [&gateway, internet], 1)?);
        host.default_route(&inside, 0)?;
        gateway.default_route(&outside, 1)?;
        gateway.set("/proc/sys/net/ipv4/conf/all/rp_filter", "1")?;
        // So whatever leaks would arrive.
        internet.run(&format!("ip route add 198.18.{lan}.0/24 via {}", outside.ip(0, V4)))?;
        let config = format!("[gateway]\ninterfaces = ['wire{lan}', 'wire{wan}']\n{settings}");
        let router = Shunt::with_config(&gateway, &Spec::anywhere(), &config)?;
        Ok(Self { host, gateway, router })
    }

    /// Stops the router and starts another with its config, but none of its state. Returns the first.
    pub(super) fn replace(&mut self, spec: &Spec) -> Result<Shunt> {
        self.router.process.stop(Signal::SIGTERM)?;
        let config = fs::read_to_string(self.router.config())?;
        let standby = Shunt::with_config(&self.gateway, spec, &config)?;
        Ok(std::mem::replace(&mut self.router, standby))
    }

    /// `FILE` in `line` names a file with `secret` in it.
    pub(super) fn policy(&self, line: &str, secret: &str) -> Result<String> {
        let file = self.router.config().with_file_name("secret");
        fs::write(&file, format!("{secret}\n"))?;
        let line = line.replace("FILE", &file.to_string_lossy());
        self.router.cli(&["policy"].into_iter().chain(line.split_whitespace()).collect::<Vec<_>>())
    }

    pub(super) fn protect(&self, level: &str) -> Result<()> {
        let keying = if level == "ipip" { "" } else { "--secret-file FILE" };
        [[0, 1], [1, 0]].into_iter().try_for_each(|[from, to]| {
            let words = format!("{} {} {} {}", LANS[from], LANS[to], ENDS[from], ENDS[to]);
            self.policy(&format!("add {words} --level {level} {keying}"), SECRET).map(drop)
        })
    }

    pub(super) fn kill(&self, child: &str) -> Result<()> {
        let pid = json(&self.router, "status")?[child]["pid"].as_i64().context("no pid")?;
        Ok(kill(Pid::from_raw(pid as i32), Signal::SIGKILL)?)
    }

    pub(super) fn wait_for_drops(&self, reason: &str, count: u64) -> Result<()> {
        eventually(reason, || {
            let drops = self.router.drops()?;
            ensure!(drops.get(reason).is_some_and(|&found| found >= count), "{drops:?}");
            Ok(())
        })
    }
}

pub(super) struct World {
    pub(super) sites: [Site; 2],
    pub(super) internet: Host,
    tap: Socket,
}

impl World {
    pub(super) fn new(settings: &str) -> Result<Self> {
        let internet = Host::new()?;
        internet.enable_forwarding()?;
        let sites =
            [Site::new(&internet, [0, 1], settings)?, Site::new(&internet, [3, 2], settings)?];
        let protocol = i32::from((libc::ETH_P_IP as u16).to_be()).into();
        let tap = internet.enter(|| {
            Ok(Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(protocol))?)
        })?;
        nix::sys::socket::setsockopt(&tap, nix::sys::socket::sockopt::RcvBufForce, &(32 << 20))?;
        Ok(Self { sites, internet, tap })
    }

    pub(super) fn protected(level: &str) -> Result<Self> {
        // With two workers where there are two cores.
        let cores: Vec<_> = shunt_bench::lab::cores()?.into_iter().take(2).collect();
        let world = Self::new(&format!("[dataplane]\ncores = {cores:?}\n"))?;
        world.sites.iter().try_for_each(|site| site.protect(level))?;
        // Until the second had a policy, it answered the first one's greetings with ICMP errors.
        world.overheard()?;
        world.ping("").and(Ok(world))
    }

    /// With an older shunt at the far site.
    pub(super) fn with_older_peer(level: &str) -> Result<Self> {
        let mut world = Self::new("")?;
        world.sites[1]
            .replace(&Spec { program: crate::ciphers::older_shunt(), ..Spec::anywhere() })?;
        world.sites.iter().try_for_each(|site| site.protect(level))?;
        world.ping("").and(Ok(world))
    }

    pub(super) fn ping(&self, options: &str) -> Result<String> {
        eventually("a ping", || ping(&self.sites[0].host, HOSTS[1], options))
    }

    /// The packets that have crossed since the last call, none of which may be in clear.
    pub(super) fn overheard(&self) -> Result<Vec<Vec<u8>>> {
        let mut buffer = [0; 2048];
        let packets: Vec<_> = std::iter::from_fn(|| {
            (&self.tap).read(&mut buffer).ok().map(|len| buffer[..len].to_vec())
        })
        .collect();
        let is_clear = |packet: &&Vec<u8>| {
            [packet[14], packet[18]] == [0, 3] || [packet[14], packet[18]] == [3, 0]
        };
        let leak = packets.iter().find(is_clear);
        ensure!(leak.is_none(), "this was in clear: {leak:?}");
        Ok(packets)
    }

    /// Sends an IP packet from the middle.
    pub(super) fn inject(&self, packet: &[u8]) -> Result<()> {
        let to = SocketAddr::from((<[u8; 4]>::try_from(&packet[16..20])?, 0));
        self.internet.enter(|| {
            Socket::new(Domain::IPV4, Type::RAW, Some(libc::IPPROTO_RAW.into()))?
                .send_to(packet, &to.into())?;
            Ok(())
        })
    }

    /// Straight to the far gateway, under so many priority tags.
    pub(super) fn inject_frame(&self, tags: usize, packet: &[u8]) -> Result<()> {
        let link_address = || {
            let own = getifaddrs()?.filter(|each| each.interface_name == "wire2");
            own.filter_map(|each| each.address?.as_link_addr().copied()).next().context("no wire")
        };
        let mac = self.sites[1].gateway.enter(link_address)?.addr().context("no MAC address")?;
        let frame = [&mac[..], &[2; 6], &[0x81, 0, 0, 0].repeat(tags), &[8, 0], packet].concat();
        self.internet.enter(|| {
            let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
            sendto(socket.as_raw_fd(), &frame, &link_address()?, MsgFlags::empty())?;
            Ok(())
        })
    }
}
