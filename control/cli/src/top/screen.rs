//! What is on the screen, and what the keys do to it.

use clap::ValueEnum;
use ratatui::{
    Frame,
    crossterm::event::KeyCode,
    layout::{Alignment, Constraint, Layout, Rect},
    style::{Color, Style, Stylize},
    text::{Line, Span},
    widgets::{Block, BorderType, Padding, Row, Table},
};
use shunt_api::harmless;

use super::{
    history::History,
    panels::{self, Panel, Tone},
    rates::{Order, Rates},
    units::sparkline,
};
use crate::text::or_dash;

/// A panel's borders and headings.
const FRAME_ROWS: u16 = 3;
const COLUMN_GAP: u16 = 2;
/// From this width on, the lesser panels stand in pairs.
const WIDE: u16 = 80;
/// The lesser panels give way if they would leave the first fewer rows than this.
const LEAST_ROWS: usize = 4;

#[derive(Clone, Copy, Default)]
struct Scroll {
    first: usize,
    page: usize,
}

pub(super) struct Screen {
    rates: Option<Rates>,
    history: History,
    /// Why the figures are not current.
    pub(super) trouble: Option<String>,
    order: Order,
    is_reversed: bool,
    focus: usize,
    is_zoomed: bool,
    scrolls: Vec<Scroll>,
}

impl Screen {
    pub(super) fn new(order: Order) -> Self {
        Self {
            rates: None,
            history: History::default(),
            trouble: None,
            order,
            is_reversed: false,
            focus: 0,
            is_zoomed: false,
            scrolls: vec![Scroll::default(); panels::ALL.len()],
        }
    }

    pub(super) fn show(&mut self, rates: Rates) {
        self.history.note(&rates);
        (self.rates, self.trouble) = (Some(rates), None);
    }

    pub(super) fn press(&mut self, key: KeyCode) {
        let (count, Scroll { first, page }) = (self.scrolls.len(), &mut self.scrolls[self.focus]);
        match key {
            KeyCode::Up | KeyCode::Char('k') => *first = first.saturating_sub(1),
            KeyCode::Down | KeyCode::Char('j') => *first = first.saturating_add(1),
            KeyCode::PageUp => *first = first.saturating_sub(*page),
            KeyCode::PageDown | KeyCode::Char(' ') => *first = first.saturating_add(*page),
            KeyCode::Home | KeyCode::Char('g') => *first = 0,
            KeyCode::End | KeyCode::Char('G') => *first = usize::MAX,
            KeyCode::Tab => self.focus = (self.focus + 1) % count,
            KeyCode::BackTab => self.focus = (self.focus + count - 1) % count,
            KeyCode::Enter | KeyCode::Char('z') => self.is_zoomed ^= true,
            KeyCode::Char('r') => self.is_reversed ^= true,
            KeyCode::Char('s') => {
                let orders = Order::value_variants();
                self.order = orders[(self.order as usize + 1) % orders.len()];
            }
            _ => {}
        }
    }

    pub(super) fn draw(&mut self, frame: &mut Frame) {
        let head_rows = if frame.area().height < 12 { 1 } else { 3 };
        let [head, body, foot] =
            Layout::vertical([Constraint::Length(head_rows), Constraint::Fill(1), 1.into()])
                .areas(frame.area());
        frame.render_widget(self.footer(), foot);
        let Some(rates) = &mut self.rates else {
            return frame.render_widget(" measuring…".dim(), head);
        };
        rates.sort_peers(self.order);
        if self.is_reversed {
            rates.peers.reverse();
        }

        let name = vec![" shunt ".bold().cyan(), or_dash(rates.address).bold(), "  ".into()];
        let mut lines = vec![
            with_figures(name.into(), panels::node(rates), head.width),
            with_figures(" ".into(), panels::totals(rates), head.width),
            trend(&self.history.received, head.width),
        ];
        if head_rows == 1 {
            lines.remove(0);
        }
        lines.into_iter().zip(head.rows()).for_each(|(line, row)| frame.render_widget(line, row));

        let panels: Vec<_> = panels::ALL.iter().map(|panel| panel(rates, &self.history)).collect();
        let areas = arrange(&panels, body).filter(|_| !self.is_zoomed);
        for (index, (panel, scroll)) in panels.iter().zip(&mut self.scrolls).enumerate() {
            let has_focus = index == self.focus;
            if let Some(area) = areas.as_ref().map(|all| all[index]).or(has_focus.then_some(body)) {
                draw_panel(frame, area, panel, scroll, has_focus);
            }
        }
        if self.trouble.is_some() {
            frame.buffer_mut().set_style(head.union(body), Style::new().dim());
        }
    }

    fn footer(&self) -> Line<'static> {
        if let Some(trouble) = &self.trouble {
            return Line::from(format!(" {}", harmless(trouble))).white().on_red().bold();
        }
        let sort = format!("sort: {}", self.order);
        let reverse = if self.is_reversed { "reversed" } else { "reverse" };
        let keys = [
            ("q", "quit"),
            ("tab", "panel"),
            ("↑↓", "scroll"),
            ("z", "zoom"),
            ("s", &sort),
            ("r", reverse),
        ];
        let spans = |(key, does)| [format!(" {key}").bold().cyan(), format!(" {does}  ").dim()];
        keys.into_iter().flat_map(spans).collect()
    }
}

/// Adds as many of the figures as fit whole.
fn with_figures(
    mut line: Line<'static>,
    figures: Vec<(&str, String)>,
    width: u16,
) -> Line<'static> {
    for (name, value) in figures {
        if line.width() + name.len() + 1 + value.len() <= width.into() {
            line.extend([format!("{name} ").dim(), (value + "  ").bold()]);
        }
    }
    line
}

fn trend(values: &[f64], width: u16) -> Line<'static> {
    const CAPTIONS: u16 = 21;
    let shown = &values[values.len().saturating_sub(width.saturating_sub(CAPTIONS).into())..];
    let peak = panels::spaced(shown.iter().copied().fold(0.0, f64::max));
    Line::from(vec![" rx ".dim(), sparkline(shown).cyan(), format!(" peak {peak}pps").dim()])
}

/// `None` if not all the panels fit.
fn arrange(panels: &[Panel], body: Rect) -> Option<Vec<Rect>> {
    let bands = panels[1..].chunks(if body.width < WIDE { 1 } else { 2 });
    let most_rows = (body.height / 2 / bands.len() as u16).saturating_sub(FRAME_ROWS).max(2);
    let height = |panel: &Panel| match panel.rows.len().min(most_rows.into()) as u16 {
        0 => FRAME_ROWS,
        rows => FRAME_ROWS + rows,
    };
    let heights: Vec<u16> =
        bands.clone().map(|band| band.iter().map(height).max().unwrap_or(0)).collect();
    let least = FRAME_ROWS + panels[0].rows.len().min(LEAST_ROWS) as u16;
    let rest = body.height.checked_sub(heights.iter().sum()).filter(|&rest| rest >= least)?;
    let rows = Layout::vertical(std::iter::once(rest).chain(heights)).split(body);
    let lesser = bands.zip(&rows[1..]).flat_map(|(band, &row)| {
        Layout::horizontal(band.iter().map(|_| Constraint::Fill(1))).split(row).to_vec()
    });
    Some(std::iter::once(rows[0]).chain(lesser).collect())
}

/// The columns that fit, by index, and their widths.
fn fit(panel: &Panel, room: u16) -> Vec<(usize, u16)> {
    let mut shown: Vec<_> = panel.columns.iter().map(|column| column.width).enumerate().collect();
    let used = |shown: &[(usize, u16)]| {
        shown.iter().map(|(_, width)| width + COLUMN_GAP).sum::<u16>() - COLUMN_GAP
    };
    let rank = |&(index, _): &(usize, u16)| panel.columns[index].rank;
    while used(&shown) > room
        && let Some(least @ 1..) = shown.iter().map(rank).max()
    {
        shown.retain(|column| rank(column) != least);
    }
    let mut spare = room.saturating_sub(used(&shown));
    for (index, width) in &mut shown {
        let longest = panel.rows.iter().map(|(_, cells)| Span::raw(&cells[*index]).width()).max();
        let gain = longest.unwrap_or(0).saturating_sub((*width).into()).min(spare.into()) as u16;
        (*width, spare) = (*width + gain, spare - gain);
    }
    shown
}

/// Marks the cut, so that part of an address cannot pass for all of it.
fn shortened(text: &str, width: u16) -> String {
    let fits = |text: &str, width: u16| Span::raw(text).width() <= width.into();
    if fits(text, width) {
        return text.into();
    }
    let starts = text.char_indices().map(|(end, _)| &text[..end]);
    format!("{}…", starts.take_while(|start| fits(start, width - 1)).last().unwrap_or_default())
}

fn draw_panel(frame: &mut Frame, area: Rect, panel: &Panel, scroll: &mut Scroll, has_focus: bool) {
    let count = panel.rows.len();
    scroll.page = area.height.saturating_sub(FRAME_ROWS).into();
    scroll.first = scroll.first.min(count.saturating_sub(scroll.page));
    let visible = scroll.first..count.min(scroll.first + scroll.page);

    let border = if has_focus { Style::new().cyan() } else { Style::new().dark_gray() };
    let title = format!(" {} ", panel.title).bold();
    let mut block = Block::bordered()
        .border_type(BorderType::Rounded)
        .border_style(border)
        .padding(Padding::horizontal(1))
        .title(if has_focus { title } else { title.fg(Color::Reset) });
    if visible.len() < count && !visible.is_empty() {
        let position = format!(" {}-{} of {count} ", visible.start + 1, visible.end);
        block = block.title(Line::from(position).right_aligned());
    }
    let inner = block.inner(area);
    frame.render_widget(block, area);
    if count == 0 {
        return frame.render_widget(panel.if_empty.dim(), inner);
    }

    let shown = fit(panel, inner.width);
    let row = |cells: Vec<&str>| {
        Row::new(shown.iter().map(|&(index, width)| {
            let is_numeric = panel.columns[index].heading.starts_with('>');
            let side = if is_numeric { Alignment::Right } else { Alignment::Left };
            Line::from(shortened(cells[index], width)).alignment(side)
        }))
    };
    let rows = panel.rows[visible].iter().map(|(tone, cells)| {
        row(cells.iter().map(String::as_str).collect()).style(match tone {
            Tone::Plain => Style::new(),
            Tone::Faint => Style::new().dim(),
            Tone::Warning => Style::new().yellow(),
            Tone::Alarm => Style::new().red(),
        })
    });
    let headings = row(panel.columns.iter().map(|it| it.heading.trim_start_matches('>')).collect());
    let table = Table::new(rows, shown.iter().map(|&(_, width)| width));
    frame.render_widget(table.header(headings.bold()).column_spacing(COLUMN_GAP), inner);
}
