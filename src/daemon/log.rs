//! The log: one line to an event on standard error, and a rate limit for each kind of line.
//! The latest lines are also kept for `manetctl`.

use std::collections::{HashMap, VecDeque};
use std::fmt::{self, Write as _};
use std::io::{self, Write as _};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tracing::callsite::Identifier;
use tracing::field::Field;
use tracing::{Event, Level, Subscriber, debug, info, warn};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use super::lock;
use super::spool::Spool;
use crate::config::LogLevel;
use crate::control::events::{EventReport, Events};
use crate::control::{Names, printable};
use crate::engine::{Notice, Severity};
use crate::linux::clock;
use crate::time::{Instant, seconds};
use crate::util::RateLimit;

/// Lines of one kind: this many a second, after a burst of `BURST`.
const RATE: u32 = 1;
const BURST: u32 = 30;
/// A trouble that goes on is named again after this long.
const REMINDER: Duration = seconds(600);
const MOST_TROUBLES: usize = 64;
/// Lines that wait for standard error to take them.
const MOST_WAITING: usize = 1024;

static EVENTS: Mutex<Events> = Mutex::new(Events::new());
static NAMES: Mutex<Names> = Mutex::new(Names::new());
static TROUBLES: Mutex<Troubles> = Mutex::new(Troubles(VecDeque::new()));

/// Dropping it waits for the last lines to be written.
pub(super) struct Log(Arc<Spool<String>>);

impl Drop for Log {
    fn drop(&mut self) {
        self.0.flush();
    }
}

pub(super) fn start(level: LogLevel) -> io::Result<Log> {
    let level = match level {
        LogLevel::Warning => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let to_journal = goes_to_journal();
    let write = move |line: String, dropped| {
        if dropped > 0 {
            let text = format!("{dropped} lines were left out while the log wasn't being read");
            let _ = io::stderr().write_all(stamp(Level::WARN, &text, to_journal).as_bytes());
        }
        let _ = io::stderr().write_all(line.as_bytes());
    };
    let spool = Arc::new(Spool::start(MOST_WAITING, write)?);
    let lines = Lines {
        level,
        to_journal,
        limits: Mutex::default(),
        spool: spool.clone(),
    };
    // Events are kept even where they aren't written.
    let kept = LevelFilter::from_level(level.max(Level::INFO));
    let subscriber = tracing_subscriber::registry().with(kept).with(lines);
    let _ = subscriber.try_init();
    Ok(Log(spool))
}

fn stamp(level: Level, text: &str, to_journal: bool) -> String {
    // The journal stamps lines itself, and takes syslog's priorities.
    let mut line = String::new();
    match level {
        _ if !to_journal => {
            let _ = SystemTime.format_time(&mut Writer::new(&mut line));
            line.push(' ');
        }
        Level::ERROR | Level::WARN => line += "<4>",
        Level::INFO => line += "<6>",
        _ => line += "<7>",
    }
    line + &format!("{level:5} {text}\n")
}

/// A desktop's terminals inherit the variable too, so it must name our own standard error.
fn goes_to_journal() -> bool {
    let named = std::env::var("JOURNAL_STREAM").ok();
    nix::sys::stat::fstat(io::stderr())
        .is_ok_and(|it| named == Some(format!("{}:{}", it.st_dev, it.st_ino)))
}

/// From now on, lines give these names beside the addresses.
pub(super) fn set_names(names: Names) {
    *lock(&NAMES) = names;
}

pub(super) fn events() -> Vec<EventReport> {
    lock(&EVENTS).report(clock::now())
}

/// Each call below is a kind of its own, so that a scan's failed searches can't hide a lost link.
pub(super) fn notice(notice: &Notice) {
    match *notice {
        _ if notice.severity() == Severity::Warning => warn!("{notice}"),
        Notice::Found { destination, .. } => {
            lock(&TROUBLES).end(&Notice::NotFound { destination }.to_string());
            info!("{notice}");
        }
        Notice::NotFound { .. } | Notice::OneWay(_) if !is_news(&notice.to_string()) => {}
        Notice::NotFound { .. } => info!("{notice}"),
        Notice::Rerouted { .. } => info!("{notice}"),
        _ => info!("{notice}"),
    }
}

/// Warns of a trouble that is met again at every try, for as long as it lasts.
pub(super) fn warn_throttled(trouble: impl fmt::Display) {
    let line = trouble.to_string();
    if is_news(&line) {
        warn!("{line}");
    }
}

fn is_news(line: &str) -> bool {
    lock(&TROUBLES).is_news(line, clock::now())
}

/// For failures that the protocol copes with, such as a full queue.
pub(super) fn debug_if_failed(what: &str, result: io::Result<()>) {
    if let Err(error) = result {
        debug!("can't {what}: {error}");
    }
}

/// The lines about lasting troubles that were written lately, oldest first.
struct Troubles(VecDeque<(Instant, String)>);

impl Troubles {
    fn is_news(&mut self, line: &str, now: Instant) -> bool {
        self.0.retain(|(written, _)| now - *written < REMINDER);
        if self.0.iter().any(|(_, known)| known == line) {
            return false;
        }
        if self.0.len() == MOST_TROUBLES {
            self.0.pop_front();
        }
        self.0.push_back((now, line.to_owned()));
        true
    }

    fn end(&mut self, line: &str) {
        self.0.retain(|(_, known)| known != line);
    }
}

#[derive(Default)]
struct LineLimit {
    bucket: RateLimit<RATE, BURST>,
    left_out: u64,
}

impl LineLimit {
    /// If a line may be written, how many were left out before it.
    fn admit(&mut self, now: Instant) -> Option<u64> {
        if self.bucket.take(now) {
            return Some(std::mem::take(&mut self.left_out));
        }
        self.left_out += 1;
        None
    }
}

struct Lines {
    level: Level,
    to_journal: bool,
    limits: Mutex<HashMap<Identifier, LineLimit>>,
    spool: Arc<Spool<String>>,
}

impl<S: Subscriber> Layer<S> for Lines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut limits = lock(&self.limits);
        let limit = limits.entry(event.metadata().callsite()).or_default();
        let Some(left_out) = limit.admit(clock::now()) else {
            return;
        };
        let mut text = String::new();
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| {
            let _ = write!(text, "{value:?}");
        });
        if left_out > 0 {
            text += &format!(" ({left_out} more like this were left out)");
        }
        let text = lock(&NAMES).annotate(&text);
        let (text, level) = (printable(&text), *event.metadata().level());
        match level {
            Level::INFO => lock(&EVENTS).record(clock::now(), Severity::Info, &text),
            Level::WARN | Level::ERROR => {
                lock(&EVENTS).record(clock::now(), Severity::Warning, &text)
            }
            _ => {}
        }
        if level <= self.level {
            self.spool.push(stamp(level, &text, self.to_journal));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lasting_trouble_is_named_once_in_ten_minutes_unless_it_ends_between() {
        let (mut troubles, at) = (Troubles(VecDeque::new()), |it| {
            Instant::from_origin(seconds(it))
        });
        let named = (0..1500).filter(|&time| troubles.is_news("a", at(time)));
        assert_eq!(named.collect::<Vec<_>>(), [0, 600, 1200]);
        troubles.end("a");
        assert!(troubles.is_news("a", at(1500)));
        assert!((0..1000).all(|other| troubles.is_news(&other.to_string(), at(1500))));
        assert_eq!(troubles.0.len(), MOST_TROUBLES);
    }

    #[test]
    fn lines_beyond_the_limit_are_counted() {
        let (mut limit, now) = (LineLimit::default(), Instant::default());
        assert_eq!((0..100).filter_map(|_| limit.admit(now)).count(), 30);
        assert_eq!(limit.admit(now + seconds(1)), Some(70));
    }
}
