//! Detects a neighbour whose own receipts show that it takes packets and forwards none, as one
//! with a firewall in the way does.

use std::time::Duration;

use super::ledger::Settled;
use super::{LinkEvent, Serial};
use crate::engine::Link;
use crate::time::{Instant, millis, seconds, within};

/// So many packets in a row, over so long, show that the neighbour drops them. The neighbour's own
/// check is quicker, which gives it time to say so first.
const EVIDENCE: (u32, Duration) = (4, millis(400));
/// A relay that drops packets is a last resort for this long, or until it is seen to forward.
const AVOIDED: Duration = seconds(120);

/// When a relay, be it a neighbour or this host, was last caught dropping packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Caught(pub Option<Instant>);

impl Caught {
    pub fn is_avoided(self, now: Instant) -> bool {
        within(self.0, AVOIDED, now)
    }
}

#[derive(Debug, Default)]
pub struct RelayWatch {
    pub caught: Caught,
    /// Since when the neighbour has forwarded nothing, the first such packet, and their number.
    streak: Option<(Instant, Option<Serial>, u32)>,
    /// The first packet of the previous receipt, if some of that one's packets weren't forwarded.
    partly: Option<Serial>,
}

impl RelayWatch {
    /// Whether its receipts have just begun to show that nothing gets past it.
    pub fn admits_dropping(&self, now: Instant) -> bool {
        within(self.streak.map(|(since, ..)| since), seconds(1), now)
    }

    pub(super) fn judge(
        &mut self,
        link: Link,
        settled: &Settled,
        exact: bool,
        now: Instant,
    ) -> Option<LinkEvent> {
        if settled.passed > 0 {
            self.caught = Caught(None);
        }
        if settled.passed > 0 || !exact {
            self.streak = None;
            self.partly = settled.oldest.filter(|_| settled.passed < settled.transit);
            return None;
        }
        if settled.transit == 0 {
            return None;
        }
        let fresh = (now, self.partly.or(settled.oldest), 0);
        let (began, since, count) = self.streak.get_or_insert(fresh);
        *count = count.saturating_add(settled.transit.into());
        // The packets that were still on their way when it was caught need no more proof.
        let is_known = within(self.caught.0, EVIDENCE.1, now);
        if !is_known && (*count < EVIDENCE.0 || now - *began < EVIDENCE.1) {
            return None;
        }
        let (since, is_news) = (*since, !self.caught.is_avoided(now));
        (self.caught, self.streak, self.partly) = (Caught(Some(now)), None, None);
        Some(LinkEvent::Drops {
            link,
            since,
            is_news,
        })
    }
}
