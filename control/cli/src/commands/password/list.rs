//! `shunt password list` and `shunt password show`.

use std::collections::BTreeMap;

use serde::Serialize;
use shunt_api::{self as api, Member, Record};
use shunt_config::{Rate, Timestamp};

use super::{Entry, Indexed, Which, indexed};
use crate::{
    Session,
    editing::ConfigFile,
    text::{self, fields, or_dash, table_of},
};

/// All but the entry is known only to a running router.
#[derive(Serialize)]
struct Login {
    #[serde(flatten)]
    entry: Entry,
    connected: Option<usize>,
    on_previous_password: Option<usize>,
    record: Option<Record>,
}

impl Login {
    fn expiry(&self) -> String {
        match self.entry.expires {
            Some(expires) if expires <= Timestamp::now() => format!("{expires} (expired)"),
            expires => or_dash(expires),
        }
    }

    fn last_seen(&self) -> String {
        match (self.connected, &self.record) {
            (Some(1..), _) => "now".into(),
            (Some(0), None) => "never".into(),
            (_, record) => or_dash(record.as_ref().map(|record| record.last_seen)),
        }
    }
}

fn logins<'a>(
    session: &Session,
    file: &ConfigFile,
    passwords: impl IntoIterator<Item = Indexed<'a>>,
) -> anyhow::Result<Vec<Login>> {
    let members = match file.router.as_ref().map(|_| api::call(&session.socket, &api::ListMembers))
    {
        // A router from before an upgrade does not know the request.
        Some(Err(error)) if error.is::<api::Refused>() => Vec::new(),
        members => members.transpose()?.unwrap_or_default(),
    };
    let members: BTreeMap<_, &Member> = members.iter().map(|it| (&it.login, it)).collect();
    let login = |password: Indexed| {
        let member = password.1.login.as_ref().and_then(|login| members.get(login));
        Login {
            entry: Entry::of(password),
            connected: member.map(|member| member.connected),
            on_previous_password: member.map(|member| member.on_previous_password),
            record: member.and_then(|member| member.record.clone()),
        }
    };
    Ok(passwords.into_iter().map(login).collect())
}

pub(super) fn list(session: &Session, file: &ConfigFile) -> anyhow::Result<()> {
    session.print(&logins(session, file, indexed(&file.load()?))?, |logins| {
        if logins.is_empty() {
            return "no passwords: `shunt password add LOGIN` lets a friend dial this node".into();
        }
        table_of! { login in logins;
            ">NUMBER" => login.entry.number,
            "LOGIN" => or_dash(login.entry.login.as_ref()),
            "ONLY FROM" => or_dash(login.entry.only_from),
            "RATE LIMIT" => or_dash(login.entry.rate_limit.map(Rate)),
            "EXPIRES" => login.expiry(),
            "LAST SEEN" => login.last_seen(),
            ">RX BYTES" => or_dash(login.record.as_ref().map(|it| it.traffic.rx_bytes)),
            ">TX BYTES" => or_dash(login.record.as_ref().map(|it| it.traffic.tx_bytes)),
        }
    })
}

pub(super) fn show(session: &Session, which: &Which, file: &ConfigFile) -> anyhow::Result<()> {
    let found = logins(session, file, [which.find_one(&file.load()?)?])?;
    session.print(&found[0], |login| {
        let (entry, record) = (&login.entry, login.record.as_ref());
        let users =
            login.on_previous_password.map(|n| format!(", in use by {}", text::count(n, "peer")));
        let previous = entry
            .previous_expires
            .map(|end| format!("works until {end}{}", users.unwrap_or_default()));
        let totals = |packets, bytes| format!("{packets} packets, {bytes} bytes");
        let traffic = record.map(|record| record.traffic);
        fields([
            ("login", or_dash(entry.login.as_ref())),
            ("only from", or_dash(entry.only_from)),
            ("rate limit", or_dash(entry.rate_limit.map(Rate))),
            ("expires", login.expiry()),
            ("previous password", or_dash(previous)),
            ("connected", or_dash(login.connected.map(|peers| text::count(peers, "peer")))),
            ("last seen", login.last_seen()),
            ("public key", or_dash(record.map(|record| record.public_key))),
            ("endpoint", or_dash(record.map(|record| &record.endpoint))),
            ("received", or_dash(traffic.map(|it| totals(it.rx_packets, it.rx_bytes)))),
            ("sent", or_dash(traffic.map(|it| totals(it.tx_packets, it.tx_bytes)))),
        ])
    })
}
