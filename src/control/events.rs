//! The daemon's latest log lines, which it keeps for `manetctl events` and `manetctl watch`.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::engine::Severity;
use crate::time::Instant;

const MOST_EVENTS: usize = 200;
/// More than any line of ours needs, but an error may quote a file.
const MOST_CHARACTERS: usize = 500;

/// One line of the log. Field names are the JSON keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct EventReport {
    /// Counts from 1 at the daemon's start, so that a reader can tell what is new or was missed.
    pub number: u64,
    pub age_ms: u64,
    pub level: Level,
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Level {
    Info,
    Warning,
}

pub(crate) struct Events {
    latest: VecDeque<(Instant, Severity, String)>,
    forgotten: u64,
}

impl Events {
    pub const fn new() -> Self {
        Self {
            latest: VecDeque::new(),
            forgotten: 0,
        }
    }

    pub fn record(&mut self, now: Instant, severity: Severity, text: &str) {
        if self.latest.len() == MOST_EVENTS {
            self.latest.pop_front();
            self.forgotten += 1;
        }
        let text = text.chars().take(MOST_CHARACTERS).collect();
        self.latest.push_back((now, severity, text));
    }

    /// Oldest first.
    pub fn report(&self, now: Instant) -> Vec<EventReport> {
        let numbered = (self.forgotten + 1..).zip(&self.latest);
        numbered
            .map(|(number, (at, severity, text))| EventReport {
                number,
                age_ms: (now - *at).as_millis() as u64,
                level: match severity {
                    Severity::Info => Level::Info,
                    Severity::Warning => Level::Warning,
                },
                text: text.clone(),
            })
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::seconds;

    #[test]
    fn only_the_latest_are_kept_and_their_numbers_show_it() {
        let (mut events, at) = (Events::new(), |time| Instant::from_origin(seconds(time)));
        for number in 1..=250 {
            events.record(at(number), Severity::Info, &number.to_string());
        }
        events.record(at(251), Severity::Warning, &"é".repeat(9000));
        let report = events.report(at(252));
        let (first, last) = (&report[0], &report[199]);
        assert_eq!(report.len(), 200);
        assert_eq!(
            (first.number, &*first.text, first.age_ms),
            (52, "52", 200_000)
        );
        assert_eq!((last.level, last.text.len()), (Level::Warning, 1000));
    }
}
