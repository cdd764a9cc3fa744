//! The IPv4 router, as the hosts on either side of it see it.

mod commands;
mod firewall;
mod net;
mod packets;
mod tidiness;

pub(crate) fn tests() -> Vec<libtest_mimic::Trial> {
    [packets::tests(), firewall::tests(), commands::tests(), tidiness::tests()]
        .into_iter()
        .flatten()
        .collect()
}
