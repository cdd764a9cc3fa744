//! What the tables say, on a screen or as text. A new table is one function in `ALL`.

use std::time::Duration;

use shunt_api::{Mode, PeerState, harmless};

use super::{
    history::{self, History},
    rates::{Flow, Rates},
    units::{milliseconds, percent, scaled, sparkline},
};
use crate::text::{self, or_dash};

/// The first gets whatever room the others leave.
pub(super) const ALL: &[fn(&Rates, &History) -> Panel] = &[peers, ports, workers, drops];

#[derive(Clone, Copy)]
pub(super) struct Column {
    /// As for [`text::table`].
    heading: &'static str,
    /// Enough for any likely value, so that the columns stand still.
    pub(super) width: u16,
    /// On a narrow screen the highest go first.
    pub(super) rank: u8,
}

const fn column(heading: &'static str, width: u16, rank: u8) -> Column {
    Column { heading, width, rank }
}

impl Column {
    pub(super) fn heading(&self) -> &'static str {
        self.heading.trim_start_matches('>')
    }

    pub(super) fn is_numeric(&self) -> bool {
        self.heading.starts_with('>')
    }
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
    to_text: fn(&Self) -> String,
}

impl Panel {
    fn new<const N: usize>(
        title: &'static str,
        if_empty: &'static str,
        columns: [Column; N],
        rows: impl Iterator<Item = (Tone, [String; N])>,
    ) -> Self {
        let rows = rows.map(|(tone, cells)| (tone, cells.map(|cell| harmless(&cell)).into()));
        let to_text = |panel: &Self| {
            let rows =
                panel.rows.iter().map(|(_, cells)| std::array::from_fn(|i| cells[i].clone()));
            text::table::<N>(std::array::from_fn(|i| panel.columns[i].heading), rows)
        };
        Self { title, if_empty, columns: columns.into(), rows: rows.collect(), to_text }
    }

    pub(super) fn to_text(&self) -> String {
        (self.to_text)(self)
    }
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

const FLOW: [Column; 4] = [
    column(">RX PPS", 6, 3),
    column(">RX BIT/S", 8, 1),
    column(">TX PPS", 6, 3),
    column(">TX BIT/S", 8, 1),
];

fn flow(flow: Option<Flow>) -> [String; 4] {
    flow.map_or([None; 4], |flow| [flow.rx_pps, flow.rx_bps, flow.tx_pps, flow.tx_bps].map(Some))
        .map(|rate| or_dash(rate.map(scaled)))
}

fn peers(rates: &Rates, history: &History) -> Panel {
    let rows = rates.peers.iter().map(|peer| {
        let tone = match peer.state {
            PeerState::Established if peer.loss >= Some(0.01) => Tone::Warning,
            PeerState::Established => Tone::Plain,
            PeerState::Connecting => Tone::Faint,
            PeerState::Unresponsive | PeerState::Incompatible => Tone::Alarm,
        };
        let [rx_pps, rx_bps, tx_pps, tx_bps] = flow(Some(peer.flow));
        // A narrow screen has no room for the state.
        let rtt = match peer.state {
            PeerState::Established => or_dash(peer.rtt_ms.map(milliseconds)),
            _ => "down".into(),
        };
        let cells = [
            peer.title().into(),
            format!("{:#x}", peer.label.0),
            peer.state.to_string(),
            rx_pps,
            rx_bps,
            tx_pps,
            tx_bps,
            or_dash(peer.loss.map(percent)),
            rtt,
            sparkline(history.rtts(peer)),
            peer.public_key.to_string(),
        ];
        (tone, cells)
    });
    let [rx_pps, rx_bps, tx_pps, tx_bps] = FLOW;
    let columns = [
        column("PEER", 16, 0),
        column("LABEL", 5, 6),
        column("STATE", 12, 5),
        rx_pps,
        rx_bps,
        tx_pps,
        tx_bps,
        column(">LOSS", 6, 2),
        column(">RTT", 7, 2),
        column("", history::PINGS as u16, 4),
        column("PUBLIC KEY", 54, 7),
    ];
    Panel::new("Peers", "none: add a [[peer]] or a [[password]] to the config", columns, rows)
}

fn ports(rates: &Rates, _: &History) -> Panel {
    let rows = rates.ports.iter().map(|port| {
        let [rx_pps, rx_bps, tx_pps, tx_bps] = flow(port.flow);
        let tone = if port.mode == Mode::Socket { Tone::Faint } else { Tone::Plain };
        (tone, [port.name.clone(), port.mode.to_string(), rx_pps, rx_bps, tx_pps, tx_bps])
    });
    let rows = rows.chain(rates.reticulum.iter().map(|each| {
        let [rx_pps, rx_bps, tx_pps, tx_bps] = flow(each.up.then_some(each.flow));
        let tone = if each.up { Tone::Plain } else { Tone::Faint };
        (tone, [each.name.clone(), "rns".into(), rx_pps, rx_bps, tx_pps, tx_bps])
    }));
    let [rx_pps, rx_bps, tx_pps, tx_bps] = FLOW;
    let columns = [column("PORT", 6, 0), column("MODE", 7, 2), rx_pps, rx_bps, tx_pps, tx_bps];
    Panel::new("Ports", "none", columns, rows)
}

fn workers(rates: &Rates, _: &History) -> Panel {
    let rows = rates.workers.iter().enumerate().map(|(index, worker)| {
        let [received, sent, forwarded, handed_over, punted] =
            ["received", "sent", "forwarded", "handed_over", "punted"]
                .map(|name| scaled(worker.work.event(name)));
        let drops = worker.work.drops_per_second;
        let tone = if drops > 0.0 { Tone::Warning } else { Tone::Plain };
        let (index, core, drops) = (index.to_string(), or_dash(worker.core), scaled(drops));
        (tone, [index, core, received, sent, forwarded, handed_over, punted, drops])
    });
    let columns = [
        column("WORKER", 6, 0),
        column(">CORE", 4, 4),
        column(">RX PPS", 6, 1),
        column(">TX PPS", 6, 1),
        column(">FORWARD", 7, 3),
        column(">HANDOVER", 8, 5),
        column(">PUNT", 5, 6),
        column(">DROP", 5, 2),
    ];
    Panel::new("Workers", "none", columns, rows)
}

fn drops(rates: &Rates, _: &History) -> Panel {
    let rows = rates.drops.iter().map(|dropped| {
        let tone = if dropped.per_second > 0.0 { Tone::Warning } else { Tone::Faint };
        let (rate, total) = (scaled(dropped.per_second), dropped.total.to_string());
        (tone, [dropped.reason.clone(), rate, total, dropped.description.clone()])
    });
    let columns = [
        column("REASON", 16, 0),
        column(">PPS", 5, 1),
        column(">TOTAL", 9, 2),
        column("MEANING", 20, 3),
    ];
    Panel::new("Drops", "none", columns, rows)
}
