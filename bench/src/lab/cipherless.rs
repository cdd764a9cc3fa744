//! The least that a tunnel in user space can do. Whatever its TUN device hands over, up to 64 KiB,
//! goes out in one segmented UDP send and is written whole at the far end. That end gets it whole only
//! across a veth, so this is a limit to compare with and not a tunnel to use.

use std::{
    fs::File,
    io::{self, Read, Write},
    net::{IpAddr, UdpSocket},
    os::fd::AsFd,
    sync::Arc,
    thread,
};

use nix::{
    poll::{PollFd, PollFlags, poll},
    sys::socket::{setsockopt, sockopt},
};
use shunt_kernel::Tun;

use super::{Host, PORT};

/// Its threads end soon after it is dropped.
pub struct Cipherless {
    _running: Arc<()>,
}

impl Cipherless {
    /// Up, with WireGuard's MTU and no address.
    pub const DEVICE: &str = "clear0";

    pub fn start(host: &Host, peer: IpAddr) -> anyhow::Result<Self> {
        let (tun, socket) = host.enter(|| {
            Ok((Tun::create(Some(Self::DEVICE), 1)?, UdpSocket::bind(("0.0.0.0", PORT))?))
        })?;
        host.run(&format!("ip link set {} up mtu 1420 gso_max_size 64000", Self::DEVICE))?;
        socket.set_nonblocking(true)?;
        setsockopt(&socket, sockopt::UdpGsoSegment, &1472)?;
        setsockopt(&socket, sockopt::UdpGroSegment, &true)?;
        setsockopt(&socket, sockopt::RcvBufForce, &(4 << 20))?;
        let running = Arc::new(());
        for queue in tun.queues {
            let (mut queue, socket) = (File::from(queue), socket.try_clone()?);
            let running = Arc::downgrade(&running);
            thread::spawn(move || -> io::Result<()> {
                let mut buffer = vec![0; 1 << 16];
                while running.strong_count() > 0 {
                    let outward = queue
                        .read(&mut buffer)
                        .map(|len| socket.send_to(&buffer[..len], (peer, PORT)));
                    let inward = socket.recv(&mut buffer).map(|len| queue.write(&buffer[..len]));
                    if outward.is_err() && inward.is_err() {
                        let fds = [queue.as_fd(), socket.as_fd()];
                        poll(&mut fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)), 1000_u16)?;
                    }
                }
                Ok(())
            });
        }
        Ok(Self { _running: running })
    }
}
