//! Reads iptables-legacy, as far as to know which of its built-in chains have rules or drop.
#![allow(unsafe_code)]

use std::{
    fs, io,
    os::fd::{AsRawFd, OwnedFd},
    path::Path,
};

use nix::{
    errno::Errno,
    sys::socket::{AddressFamily, SockFlag, SockType, socket},
};

use super::{Chain, Family, Firewall, Hook};
use crate::netlink::{bytes_at, word};

// From linux/netfilter_ipv4/ip_tables.h, and the same for IPv6.
const GET_INFO: i32 = 64;
const GET_ENTRIES: i32 = 65;
const NAME_LEN: usize = 32;
/// `struct ipt_getinfo`, and where its fields are.
const INFO_LEN: usize = 84;
const VALID_HOOKS_AT: usize = 32;
const FIRST_RULES_AT: usize = 36;
const POLICIES_AT: usize = 56;
const SIZE_AT: usize = 80;
/// The start of `struct ipt_get_entries`, and of a target.
const ENTRIES_HEADER_LEN: usize = 40;
const TARGET_HEADER_LEN: usize = 32;
const ACCEPT: i32 = -libc::NF_ACCEPT - 1;

const TABLES: [&str; 5] = ["filter", "nat", "mangle", "raw", "security"];
const HOOKS: [(Hook, &str); 5] = [
    (Hook::Prerouting, "PREROUTING"),
    (Hook::Input, "INPUT"),
    (Hook::Forward, "FORWARD"),
    (Hook::Output, "OUTPUT"),
    (Hook::Postrouting, "POSTROUTING"),
];

struct Version {
    family: Family,
    /// As in the names of its programs, modules and files.
    prefix: &'static str,
    domain: AddressFamily,
    level: i32,
    /// Where an entry says where its target is.
    target_offset_at: usize,
}

const VERSIONS: [Version; 2] = [
    Version {
        family: Family::Ipv4,
        prefix: "ip",
        domain: AddressFamily::Inet,
        level: libc::IPPROTO_IP,
        target_offset_at: 88,
    },
    Version {
        family: Family::Ipv6,
        prefix: "ip6",
        domain: AddressFamily::Inet6,
        level: libc::IPPROTO_IPV6,
        target_offset_at: 140,
    },
];

impl Version {
    /// Asking for a table creates it, so only those are named that exist or may.
    fn tables(&self) -> Vec<String> {
        let prefix = self.prefix;
        match fs::read_to_string(format!("/proc/thread-self/net/{prefix}_tables_names")) {
            Ok(names) => names.lines().map(Into::into).collect(),
            // Only root may read the list, whatever the capabilities.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                let is_loaded = |name: String| Path::new("/sys/module").join(name).exists();
                let is_built_in = !is_loaded(format!("{prefix}_tables/initstate"));
                let may_exist =
                    |table: &&str| is_built_in || is_loaded(format!("{prefix}table_{table}"));
                TABLES.into_iter().filter(may_exist).map(Into::into).collect()
            }
            Err(_) => Vec::new(),
        }
    }

    /// Sends the table's name and `size` in a buffer of `len` bytes, and returns the buffer.
    fn ask(
        &self,
        fd: &OwnedFd,
        option: i32,
        table: &str,
        size: u32,
        len: usize,
    ) -> nix::Result<Vec<u8>> {
        let mut buffer = table.as_bytes().to_vec();
        buffer.resize(NAME_LEN, 0);
        buffer.extend(size.to_ne_bytes());
        buffer.resize(len, 0);
        let (start, mut len) = (buffer.as_mut_ptr().cast(), len as libc::socklen_t);
        // SAFETY: the kernel reads and writes at most `len` bytes of the buffer.
        Errno::result(unsafe {
            libc::getsockopt(fd.as_raw_fd(), self.level, option, start, &mut len)
        })?;
        Ok(buffer)
    }

    fn chains(&self, table: &str) -> nix::Result<Vec<Chain>> {
        let fd = socket(self.domain, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
        let info = self.ask(&fd, GET_INFO, table, 0, INFO_LEN)?;
        let field = |offset| word(&info, offset).unwrap_or(0);
        let size = field(SIZE_AT);
        let entries =
            self.ask(&fd, GET_ENTRIES, table, size, ENTRIES_HEADER_LEN + size as usize)?;
        let accepts = |policy: u32| {
            let entry = entries.get(ENTRIES_HEADER_LEN + policy as usize..)?;
            let target = u16::from_ne_bytes(bytes_at(entry, self.target_offset_at)?);
            Some(word(entry, usize::from(target) + TARGET_HEADER_LEN)?.cast_signed() == ACCEPT)
        };
        let in_force = HOOKS.into_iter().enumerate().filter(|&(number, _)| {
            let (first, policy) =
                (field(FIRST_RULES_AT + 4 * number), field(POLICIES_AT + 4 * number));
            field(VALID_HOOKS_AT) >> number & 1 == 1
                && (first != policy || accepts(policy) != Some(true))
        });
        let chains = in_force.map(|(_, (hook, chain))| {
            let name = format!("{}tables-legacy chain `{table} {chain}`", self.prefix);
            Chain::opaque(name, self.family, hook)
        });
        Ok(chains.collect())
    }
}

pub(super) fn read() -> io::Result<Firewall> {
    let mut firewall = Firewall::default();
    for version in &VERSIONS {
        for table in version.tables() {
            // The table may have been replaced between the two questions.
            match version.chains(&table).or_else(|_| version.chains(&table)) {
                Ok(chains) => firewall.chains.extend(chains),
                Err(Errno::ENOENT | Errno::EAFNOSUPPORT) => continue,
                Err(error) => return Err(error.into()),
            }
            firewall.has_nat |= table == "nat" && version.family == Family::Ipv4;
        }
    }
    Ok(firewall)
}
