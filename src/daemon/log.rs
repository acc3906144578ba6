//! The log: one line to an event on standard error, and a rate limit for each kind of line.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Mutex, PoisonError};

use tracing::callsite::Identifier;
use tracing::{Event, Level, Subscriber, debug, info, warn};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use crate::config::LogLevel;
use crate::engine::{Notice, Severity};
use crate::linux::allowance::Allowance;
use crate::linux::clock;
use crate::time::Instant;

/// Lines of one kind: this many a second, after a burst of `BURST`.
const RATE: u32 = 1;
const BURST: u32 = 30;

pub(super) fn start(level: LogLevel) {
    let level = match level {
        LogLevel::Warning => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // The journal stamps lines itself.
    let stamped = std::env::var_os("JOURNAL_STREAM").is_none();
    let format = Lines {
        stamped,
        limits: Mutex::default(),
    };
    let subscriber = tracing_subscriber::fmt()
        .with_max_level(level)
        .with_writer(std::io::stderr);
    // Reporting a closed standard error on standard error would be a panic.
    let _ = subscriber
        .log_internal_errors(false)
        .event_format(format)
        .try_init();
}

/// Each call below is a kind of its own, so that a scan's failed searches can't hide a lost link.
pub(super) fn notice(notice: &Notice) {
    match notice {
        _ if notice.severity() == Severity::Warning => warn!("{notice}"),
        Notice::Found { .. } => info!("{notice}"),
        Notice::NotFound { .. } => info!("{notice}"),
        Notice::Rerouted { .. } => info!("{notice}"),
        _ => info!("{notice}"),
    }
}

/// For failures that the protocol copes with, such as a full queue.
pub(super) fn shrug(what: &str, result: std::io::Result<()>) {
    if let Err(error) = result {
        debug!("can't {what}: {error}");
    }
}

struct Limit {
    allowance: Allowance,
    left_out: u64,
}

impl Limit {
    fn new() -> Self {
        Self {
            allowance: Allowance::new(RATE, BURST),
            left_out: 0,
        }
    }

    /// If a line may be written, how many were left out before it.
    fn admit(&mut self, now: Instant) -> Option<u64> {
        if self.allowance.take(now) {
            return Some(std::mem::take(&mut self.left_out));
        }
        self.left_out += 1;
        None
    }
}

struct Lines {
    stamped: bool,
    limits: Mutex<HashMap<Identifier, Limit>>,
}

impl<S, N> FormatEvent<S, N> for Lines
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut limits = self.limits.lock().unwrap_or_else(PoisonError::into_inner);
        let limit = limits
            .entry(event.metadata().callsite())
            .or_insert_with(Limit::new);
        let Some(left_out) = limit.admit(clock::now()) else {
            return Ok(());
        };
        if self.stamped {
            SystemTime.format_time(&mut line)?;
            line.write_char(' ')?;
        }
        write!(line, "{:5} ", event.metadata().level())?;
        context.format_fields(line.by_ref(), event)?;
        if left_out > 0 {
            write!(line, " ({left_out} more like this were left out)")?;
        }
        writeln!(line)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::seconds;

    #[test]
    fn lines_beyond_the_limit_are_counted() {
        let (mut limit, now) = (Limit::new(), Instant::default());
        assert_eq!((0..100).filter_map(|_| limit.admit(now)).count(), 30);
        assert_eq!(limit.admit(now + seconds(1)), Some(70));
    }
}
