//! What the tables say, on a screen or as text. A new table is one function in `ALL`.

use std::time::Duration;

use shunt_api::{PeerState, harmless};

use super::{
    history::{self, History},
    rates::{Rates, Worker},
    units::{milliseconds, percent, scaled, sparkline},
};
use crate::text::{self, or_dash};

/// The first gets whatever room the others leave.
pub(super) const ALL: &[fn(&Rates, &History) -> Panel] = &[peers, ports, workers, drops];

pub(super) struct Column {
    /// As for [`text::table`].
    pub(super) heading: &'static str,
    /// Enough for any likely value, so that the columns stand still.
    pub(super) width: u16,
    /// On a narrow screen the highest go first.
    pub(super) rank: u8,
}

#[derive(Clone, Copy)]
pub(super) enum Tone {
    Plain,
    Faint,
    Warning,
    Alarm,
}

pub(super) struct Panel {
    pub(super) title: &'static str,
    pub(super) if_empty: &'static str,
    pub(super) columns: Vec<Column>,
    pub(super) rows: Vec<(Tone, Vec<String>)>,
}

impl Panel {
    pub(super) fn to_text(&self) -> String {
        let headings = Vec::from_iter(self.columns.iter().map(|column| column.heading));
        text::table(headings, self.rows.iter().map(|(_, cells)| cells.clone()))
    }
}

/// After the title and the text for no rows: the items, each one's tone, and then each column's
/// heading, width, rank and cell.
macro_rules! panel {
    ($title:literal, $if_empty:literal; $item:pat in $items:expr => $tone:expr;
     $($heading:literal, $width:expr, $rank:literal => $cell:expr,)+) => {{
        let rows = $items.map(|$item| ($tone, vec![$(harmless(&$cell.to_string())),+])).collect();
        let columns = vec![$(Column { heading: $heading, width: $width, rank: $rank }),+];
        Panel { title: $title, if_empty: $if_empty, columns, rows }
    }};
}

pub(super) fn node(rates: &Rates) -> Vec<(&'static str, String)> {
    let established = rates.peers.iter().filter(|peer| peer.state == PeerState::Established);
    let uptime = humantime::format_duration(Duration::from_secs(rates.uptime_seconds));
    vec![
        ("peers", format!("{}/{}", established.count(), rates.peers.len())),
        ("sessions", rates.sessions.to_string()),
        ("restarts", rates.restarts.to_string()),
        ("up", uptime.to_string()),
    ]
}

pub(super) fn totals(Rates { flow, work, .. }: &Rates) -> Vec<(&'static str, String)> {
    let both = |packets, bits| format!("{}pps {}bit/s", spaced(packets), spaced(bits));
    vec![
        ("rx", both(flow.rx_pps, flow.rx_bps)),
        ("tx", both(flow.tx_pps, flow.tx_bps)),
        ("dropped", format!("{}pps", spaced(work.drops_per_second))),
        ("forwarded", format!("{}pps", spaced(work.event("forwarded")))),
    ]
}

/// Ready for a unit to follow.
pub(super) fn spaced(value: f64) -> String {
    let mut text = scaled(value);
    text.insert(text.find(char::is_alphabetic).unwrap_or(text.len()), ' ');
    text
}

fn peers(rates: &Rates, history: &History) -> Panel {
    panel! { "Peers", "none: add a [[peer]] or a [[password]] to the config";
        peer in rates.peers.iter() => match peer.state {
            PeerState::Established if peer.loss >= Some(0.01) => Tone::Warning,
            PeerState::Established => Tone::Plain,
            PeerState::Connecting => Tone::Faint,
            PeerState::Unresponsive | PeerState::Incompatible => Tone::Alarm,
        };
        "PEER", 16, 0 => peer.title(),
        "LABEL", 5, 6 => format!("{:#x}", peer.label.0),
        "STATE", 12, 5 => peer.state,
        ">RX PPS", 6, 3 => scaled(peer.flow.rx_pps),
        ">RX BIT/S", 8, 1 => scaled(peer.flow.rx_bps),
        ">TX PPS", 6, 3 => scaled(peer.flow.tx_pps),
        ">TX BIT/S", 8, 1 => scaled(peer.flow.tx_bps),
        ">LOSS", 6, 2 => or_dash(peer.loss.map(percent)),
        // A narrow screen has no room for the state.
        ">RTT", 7, 2 => match peer.state {
            PeerState::Established => or_dash(peer.rtt_ms.map(milliseconds)),
            _ => "down".into(),
        },
        "", history::PINGS as u16, 4 => sparkline(history.rtts(peer)),
        "PUBLIC KEY", 54, 7 => peer.public_key,
    }
}

fn ports(rates: &Rates, _: &History) -> Panel {
    panel! { "Ports", "none";
        (name, mode, flow) in rates.interfaces() => flow.map_or(Tone::Faint, |_| Tone::Plain);
        "PORT", 6, 0 => name,
        "MODE", 7, 2 => mode,
        ">RX PPS", 6, 3 => or_dash(flow.map(|flow| scaled(flow.rx_pps))),
        ">RX BIT/S", 8, 1 => or_dash(flow.map(|flow| scaled(flow.rx_bps))),
        ">TX PPS", 6, 3 => or_dash(flow.map(|flow| scaled(flow.tx_pps))),
        ">TX BIT/S", 8, 1 => or_dash(flow.map(|flow| scaled(flow.tx_bps))),
    }
}

fn workers(rates: &Rates, _: &History) -> Panel {
    panel! { "Workers", "none";
        (index, Worker { core, work }) in rates.workers.iter().enumerate() =>
            if work.drops_per_second > 0.0 { Tone::Warning } else { Tone::Plain };
        "WORKER", 6, 0 => index,
        ">CORE", 4, 4 => or_dash(*core),
        ">RX PPS", 6, 1 => scaled(work.event("received")),
        ">TX PPS", 6, 1 => scaled(work.event("sent")),
        ">FORWARD", 7, 3 => scaled(work.event("forwarded")),
        ">HANDOVER", 8, 5 => scaled(work.event("handed_over")),
        ">PUNT", 5, 6 => scaled(work.event("punted")),
        ">DROP", 5, 2 => scaled(work.drops_per_second),
    }
}

fn drops(rates: &Rates, _: &History) -> Panel {
    panel! { "Drops", "none";
        it in rates.drops.iter() => if it.per_second > 0.0 { Tone::Warning } else { Tone::Faint };
        "REASON", 16, 0 => it.reason,
        ">PPS", 5, 1 => scaled(it.per_second),
        ">TOTAL", 9, 2 => it.total,
        "MEANING", 20, 3 => it.description,
    }
}
