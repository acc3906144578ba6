//! What `watch` shows, as lines that fit a screen of any size.

use super::Sample;
use crate::control::events::EventReport;
use crate::control::render::{self, span};
use crate::control::table::{Table, printable};
use crate::control::{Names, NetworkReport, NetworkState, networks};
use crate::engine::{LinkState, NeighborReport, PathState, RouteReport, Severity};

/// The columns that a narrow screen does without, in the order in which they go.
const SPARE_OF_NEIGHBORS: &[&str] = &[
    "EVIDENCE", "CHARGE", "DISTANCE", "LIFETIME", "HEARD", "COST", "RTT", "IFACE", "NODE", "STATE",
];
const SPARE_OF_ROUTES: &[&str] = &[
    "KIND", "LIFETIME", "WEIGHT", "IFACE", "REASON", "COST", "HOPS", "STATE",
];
const SPARE_OF_NETWORKS: &[&str] = &["DNS", "KIND", "WHY", "HOPS", "STATE"];
const PANES: [&str; 5] = ["all", "neighbors", "routes", "networks", "events"];
/// The events that end each sample when there is no screen to fill.
const PRINTED_EVENTS: usize = 10;

#[derive(Clone, Copy, Debug)]
pub(super) struct Size {
    pub width: usize,
    pub height: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Line {
    pub text: String,
    pub tone: Tone,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Tone {
    #[default]
    Plain,
    Bar,
    Heading,
    Faint,
    Good,
    Warning,
    Bad,
}

fn line(tone: Tone, text: impl AsRef<str>) -> Line {
    let text = printable(text.as_ref());
    Line { text, tone }
}

/// What the user has chosen to see.
#[derive(Debug, Default)]
pub(super) struct View {
    /// An index into [`PANES`].
    pane: usize,
    /// Rows that have scrolled off the top of a pane that is shown alone.
    skipped: usize,
}

impl View {
    pub fn turn(&mut self, by: isize) {
        self.pane = (self.pane + PANES.len()).saturating_add_signed(by) % PANES.len();
        self.skipped = 0;
    }

    pub fn scroll(&mut self, by: isize) {
        self.skipped = self.skipped.saturating_add_signed(by);
    }

    /// Exactly fills a screen of `size`. With none, nothing is cut to fit.
    pub fn draw(&mut self, sample: &Sample, size: Option<Size>) -> Vec<Line> {
        let width = size.map_or(usize::MAX, |size| size.width);
        let mut lines = vec![line(Tone::Bar, title(sample))];
        let mut alarms = alarms(sample, width);
        let mut panes = match &sample.snapshot {
            Some(it) => vec![
                neighbors(&it.neighbors, &sample.names, width),
                routes(&it.routes, &sample.names, width),
                networks(&it.networks, &sample.names, width),
            ],
            None => vec![Vec::new(); 3],
        };
        let Some(Size { height, .. }) = size else {
            let latest = sample.events.len().saturating_sub(PRINTED_EVENTS);
            panes.push(events(&sample.events[latest..], width));
            lines.extend(alarms);
            lines.extend(stack(panes, usize::MAX));
            return lines;
        };
        panes.push(events(&sample.events, width));

        cut(&mut alarms, (height / 3).max(1));
        lines.extend(alarms);
        let room = height.saturating_sub(lines.len() + 1);
        if let Some(alone) = self.pane.checked_sub(1) {
            let mut pane = panes.swap_remove(alone);
            let hidden = (pane.len() + 1).saturating_sub(room);
            self.skipped = self.skipped.min(hidden).min(pane.len().saturating_sub(1));
            if pane.is_empty() {
                pane.push(line(Tone::Faint, "None are known."));
            } else if self.skipped > 0 {
                pane.drain(1..=self.skipped);
            }
            panes = vec![pane];
        }
        lines.extend(stack(panes, room));
        lines.resize(height.saturating_sub(1).max(1), Line::default());
        lines.push(line(Tone::Bar, self.keys(width)));
        lines.truncate(height);
        lines.into_iter().map(|it| fitted(it, width)).collect()
    }

    fn keys(&self, width: usize) -> String {
        let shown = PANES[self.pane];
        let scroll = if self.pane == 0 {
            ""
        } else {
            "  ↑↓ scroll"
        };
        let panes = PANES.join(" ").replace(shown, &format!("[{shown}]"));
        let long = format!("q quit  Tab {panes}{scroll}");
        if long.chars().count() <= width {
            return long;
        }
        format!("q quit  Tab [{shown}]{scroll}")
    }
}

fn title(sample: &Sample) -> String {
    let Some(status) = sample.snapshot.as_ref().map(|it| &it.status) else {
        return "waiting for manetd".to_owned();
    };
    let totals = &status.engine.counters;
    format!(
        "{}  up {}  profile {}  links lost {}  packets resent {}, dropped {}",
        render::addresses(status),
        span(status.uptime_ms),
        status.profile,
        totals.links_lost,
        totals.packets_resent,
        totals.packets_dropped
    )
}

fn alarms(sample: &Sample, width: usize) -> Vec<Line> {
    let warnings = (sample.snapshot.iter()).flat_map(|it| render::warnings(&it.status));
    let warnings = warnings.flat_map(|text| wrap(Tone::Warning, "WARNING ", &text, width));
    let error = (sample.error.iter()).flat_map(|text| wrap(Tone::Bad, "", text, width));
    error.chain(warnings).collect()
}

fn neighbors(neighbors: &[NeighborReport], names: &Names, width: usize) -> Vec<Line> {
    if neighbors.is_empty() {
        return wrap(Tone::Faint, "", render::NO_NEIGHBORS, width);
    }
    let tones = neighbors.iter().map(|it| match it.state {
        LinkState::Lost => Tone::Bad,
        LinkState::OneWay => Tone::Warning,
        _ if it.avoided.is_some() => Tone::Warning,
        _ => Tone::Plain,
    });
    let table = render::neighbor_table(neighbors).without_empty(&["SIGNAL"]);
    toned(
        table.named(names).narrowed(width, SPARE_OF_NEIGHBORS),
        tones,
    )
}

fn routes(routes: &[RouteReport], names: &Names, width: usize) -> Vec<Line> {
    if routes.iter().all(|route| route.paths.is_empty()) {
        return wrap(Tone::Faint, "", render::NO_ROUTES, width);
    }
    let mut routes = routes.to_vec();
    routes.sort_by_key(|route| !route.in_use);
    let tones = routes.iter().flat_map(|route| {
        route.paths.iter().map(|path| match path.state {
            PathState::Active if route.in_use => Tone::Good,
            PathState::Unused => Tone::Faint,
            _ => Tone::Plain,
        })
    });
    let table = render::route_table(&routes);
    toned(table.named(names).narrowed(width, SPARE_OF_ROUTES), tones)
}

/// Most meshes have none, and then it takes no room.
fn networks(networks: &[NetworkReport], names: &Names, width: usize) -> Vec<Line> {
    if networks.is_empty() {
        return Vec::new();
    }
    let tones = networks.iter().map(|it| match it.state {
        NetworkState::InUse => Tone::Good,
        NetworkState::Unreachable | NetworkState::Refused => Tone::Warning,
        NetworkState::Offered | NetworkState::Standby => Tone::Plain,
    });
    let table = networks::table(networks);
    toned(table.named(names).narrowed(width, SPARE_OF_NETWORKS), tones)
}

fn toned(table: Table, rows: impl Iterator<Item = Tone>) -> Vec<Line> {
    let tones = [Tone::Heading].into_iter().chain(rows);
    let text = table.render();
    let lines = tones.zip(text.lines());
    lines.map(|(tone, text)| line(tone, text)).collect()
}

/// Newest first, so that it is the oldest which a short screen leaves out.
fn events(events: &[EventReport], width: usize) -> Vec<Line> {
    if events.is_empty() {
        return Vec::new();
    }
    let rows = events.iter().rev().flat_map(|event| {
        let (tone, mark) = match event.level {
            Severity::Info => (Tone::Plain, ' '),
            Severity::Warning => (Tone::Warning, '!'),
        };
        let margin = format!("{:>7}{mark} ", span(event.age_ms));
        wrap(tone, &margin, &event.text, width)
    });
    let heading = line(Tone::Heading, "    AGO  EVENT");
    [heading].into_iter().chain(rows).collect()
}

/// Puts panes below one another in `room` lines. Each gets an equal share, and what it leaves of
/// that goes to the others.
fn stack(mut panes: Vec<Vec<Line>>, mut room: usize) -> Vec<Line> {
    panes.retain(|pane| !pane.is_empty());
    if room > 3 * panes.len() {
        (panes.iter_mut()).for_each(|pane| pane.insert(0, Line::default()));
    }
    let mut shortest_first: Vec<_> = panes.iter_mut().collect();
    shortest_first.sort_by_key(|pane| pane.len());
    for (left, pane) in (1..=shortest_first.len()).rev().zip(shortest_first) {
        cut(pane, room.div_ceil(left));
        room -= pane.len();
    }
    panes.concat()
}

/// Shortens `lines` to `most`, of which the last says so.
fn cut(lines: &mut Vec<Line>, most: usize) {
    let hidden = (lines.len() + 1).saturating_sub(most);
    lines.truncate(most);
    if let [_, _, .., last] = &mut lines[..]
        && hidden > 1
    {
        *last = line(Tone::Faint, format!("… {hidden} more lines"));
    }
}

/// `text` broken between words, to the right of `margin`.
fn wrap(tone: Tone, margin: &str, text: &str, width: usize) -> Vec<Line> {
    let indent = margin.chars().count();
    let (mut lines, mut row) = (Vec::new(), margin.to_owned());
    for word in text.split(' ') {
        let used = row.chars().count();
        if used > indent && used + word.chars().count() > width {
            lines.push(line(tone, row.trim_end()));
            row = " ".repeat(indent);
        }
        row.extend([word, " "]);
    }
    lines.push(line(tone, row.trim_end()));
    lines
}

fn fitted(Line { mut text, tone }: Line, width: usize) -> Line {
    if tone == Tone::Bar {
        // A bar loses whole items: half a number would mislead.
        while text.chars().count() > width
            && let Some(gap) = text.rfind("  ")
        {
            text.truncate(gap);
        }
        text = format!("{text:width$}");
    }
    if text.chars().count() > width {
        let kept = text.chars().take(width.saturating_sub(1));
        text = kept.chain(['…']).take(width).collect();
    }
    Line { text, tone }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::Snapshot;

    /// A node with two neighbours, a call, and events from `event 1` to `event 50`.
    fn sample() -> Sample {
        let event = |number| EventReport {
            number,
            age_ms: (51 - number) * 1000,
            level: Severity::Info,
            text: format!("event {number}"),
        };
        let mut snapshot = Snapshot::example();
        snapshot.neighbors[0].signal_dbm = Some(-71);
        Sample {
            error: None,
            snapshot: Some(snapshot),
            events: (1..=50).map(event).collect(),
            names: Names::default(),
        }
    }

    fn shown(view: &mut View, sample: &Sample, width: usize, height: usize) -> String {
        let lines = view.draw(sample, Some(Size { width, height }));
        lines.into_iter().map(|line| line.text + "\n").collect()
    }

    #[test]
    fn every_screen_is_filled_exactly_and_text_stays_text() {
        let mut hostile = sample();
        hostile.events[49].text = "a\x1b[2J\r\nb\u{9b}".repeat(30);
        hostile.error = Some("\x1b]0;title\x07".into());
        let mut view = View::default();
        for sample in [hostile, Sample::default()] {
            for (width, height) in [0, 1, 9, 40, 200]
                .map(|it| (0..14).map(move |h| (it, h)))
                .into_iter()
                .flatten()
            {
                for _ in PANES {
                    view.turn(1);
                    view.scroll(isize::MAX);
                    let lines = view.draw(&sample, Some(Size { width, height }));
                    assert_eq!(lines.len(), height);
                    for Line { text, .. } in lines {
                        assert!(text.chars().count() <= width, "{text:?} in {width}");
                        assert!(!text.contains(char::is_control), "{text:?}");
                    }
                }
            }
        }
    }

    #[test]
    fn a_narrow_screen_keeps_what_matters_most() {
        let wide = shown(&mut View::default(), &sample(), 160, 24);
        let narrow = shown(&mut View::default(), &sample(), 40, 24);
        for kept in [
            "-71 dBm",
            "2%/2%/0%",
            "10.77.0.6",
            "active",
            "0.0.0.0/0",
            "event 50",
        ] {
            assert!(narrow.contains(kept), "{kept} in\n{narrow}");
        }
        for spare in ["EVIDENCE", "REASON", "packets resent"] {
            assert!(wide.contains(spare) && !narrow.contains(spare), "{spare}");
        }
    }

    #[test]
    fn a_pane_scrolls_to_its_end_and_no_further() {
        let (mut view, sample) = (View::default(), sample());
        view.turn(-1);
        let top = shown(&mut view, &sample, 80, 12);
        assert!(top.contains("event 44\n… 43 more lines"), "{top}");
        view.scroll(1000);
        let end = shown(&mut view, &sample, 80, 12);
        assert!(
            end.contains("event 8\n") && end.contains("event 1\nq quit"),
            "{end}"
        );
        view.scroll(-1);
        assert!(shown(&mut view, &sample, 80, 12).contains("event 9\n"));
    }
}
