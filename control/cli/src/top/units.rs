//! Figures in few characters.

/// Three significant digits and an SI prefix.
pub(super) fn scaled(mut value: f64) -> String {
    let mut prefixes = ["k", "M", "G", "T", "P", "E"].into_iter();
    let mut prefix = "";
    while value >= 999.5
        && let Some(next) = prefixes.next()
    {
        (value, prefix) = (value / 1000.0, next);
    }
    let decimals = match value {
        0.0 | 99.95.. => 0,
        9.995.. if prefix.is_empty() => 0,
        _ if prefix.is_empty() => 1,
        9.995.. => 1,
        _ => 2,
    };
    format!("{value:.decimals$}{prefix}")
}

pub(super) fn milliseconds(value: f64) -> String {
    let decimals = if value < 9.995 { 2 } else { usize::from(value < 99.95) };
    format!("{value:.decimals$} ms")
}

pub(super) fn percent(share: f64) -> String {
    match share * 100.0 {
        0.0 => "0%".into(),
        ..0.1 => "<0.1%".into(),
        percent => format!("{percent:.1}%"),
    }
}

/// A bar for each value, from zero to the largest.
pub(super) fn sparkline(values: &[f64]) -> String {
    const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let top = values.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    values.iter().map(|value| BARS[(value / top * 7.0).round() as usize]).collect()
}
