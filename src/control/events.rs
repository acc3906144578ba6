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
    pub level: Severity,
    pub text: String,
}

/// Each with the time at which it was logged.
pub(crate) struct Events(VecDeque<(Instant, EventReport)>);

impl Events {
    pub const fn new() -> Self {
        Self(VecDeque::new())
    }

    pub fn record(&mut self, now: Instant, level: Severity, text: &str) {
        if self.0.len() == MOST_EVENTS {
            self.0.pop_front();
        }
        let event = EventReport {
            number: self.0.back().map_or(1, |(_, last)| last.number + 1),
            age_ms: 0,
            level,
            text: text.chars().take(MOST_CHARACTERS).collect(),
        };
        self.0.push_back((now, event));
    }

    /// Oldest first.
    pub fn report(&self, now: Instant) -> Vec<EventReport> {
        let aged = |(at, event): &(Instant, EventReport)| EventReport {
            age_ms: (now - *at).as_millis() as u64,
            ..event.clone()
        };
        self.0.iter().map(aged).collect()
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
        assert_eq!((last.level, last.text.len()), (Severity::Warning, 1000));
    }
}
