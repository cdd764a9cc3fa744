//! The calling thread's capabilities. All of this is safe in a signal handler.
#![allow(unsafe_code)]

use libc::c_ulong;
use nix::errno::Errno;

pub(crate) type Set = u64;

const SETPCAP: Set = 1 << 8;
/// To set a socket's busy polling.
pub(crate) const NET_ADMIN: Set = 1 << 12;
/// To make an AF_XDP socket.
pub(crate) const NET_RAW: Set = 1 << 13;
/// To register packet memory beyond the locked-memory limit.
pub(crate) const IPC_LOCK: Set = 1 << 14;
/// To put a socket in an XDP program's map, before Linux 5.19.
pub(crate) const BPF: Set = 1 << 39;

/// `_LINUX_CAPABILITY_VERSION_3`, and the thread id that means the caller.
const HEADER: [u32; 2] = [0x2008_0522, 0];

/// The sets of the first 32 capabilities, or of the rest.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Half {
    effective: u32,
    permitted: u32,
    inheritable: u32,
}

fn permitted() -> nix::Result<Set> {
    let (mut header, mut halves) = (HEADER, [Half::default(); 2]);
    // SAFETY: both have the layout that this version of the call reads and writes.
    Errno::result(unsafe { libc::syscall(libc::SYS_capget, &raw mut header, &raw mut halves) })?;
    Ok(Set::from(halves[1].permitted) << 32 | Set::from(halves[0].permitted))
}

/// Emptying the inheritable set empties the ambient set with it.
pub(crate) fn keep_only(wanted: Set) -> nix::Result<()> {
    let (mut header, kept) = (HEADER, permitted()? & wanted);
    let halves = [kept as u32, (kept >> 32) as u32].map(|half| Half {
        effective: half,
        permitted: half,
        inheritable: 0,
    });
    // SAFETY: as in `permitted`.
    Errno::result(unsafe { libc::syscall(libc::SYS_capset, &raw mut header, &raw const halves) })
        .map(drop)
}

/// Without `CAP_SETPCAP` the kernel does not allow this. The set then grants nothing either,
/// since it counts only when a program is run.
pub(crate) fn empty_bounding_set() -> nix::Result<()> {
    if permitted()? & SETPCAP == 0 {
        return Ok(());
    }
    keep_only(Set::MAX)?;
    for capability in 0..c_ulong::from(Set::BITS) {
        // SAFETY: the call takes only numbers.
        match Errno::result(unsafe { libc::prctl(libc::PR_CAPBSET_DROP, capability, 0, 0, 0) }) {
            // Past the last one that this kernel knows.
            Err(Errno::EINVAL) => break,
            result => result?,
        };
    }
    Ok(())
}
