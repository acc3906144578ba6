//! What a node does while a link in use is suspect, where a frame that fails is costly.
//!
//! It pauses the link at once, and asks seldom. If the answer is late, frames for the neighbour are
//! probably holding up the radio's queue, and calls are let past them.

use std::time::Duration;

use super::patience::CONTENDED;
use super::{Links, Neighbor};
use crate::engine::context::{Context, Timer};
use crate::time::millis;

/// The time between probes, on calm air and on contended air. A radio takes so long to give up on a
/// probe, or on a data frame before it, and those that were sent sooner would only pile up.
const SPACING: (Duration, Duration) = (millis(20), millis(35));
/// The longest pause for a neighbour that is heard, though it doesn't answer.
const WHILE_HEARD: Duration = millis(100);
/// How long calls overtake after a probe that went unanswered, and after the link is lost.
const EXPEDITED: (Duration, Duration) = (millis(50), millis(200));

impl Neighbor {
    /// Whether a frame that the radio gives up on takes the air of many that arrive. On a slow radio
    /// all frames are alike, and a legacy AODV node answers no probe.
    pub(super) fn is_failure_costly(&self) -> bool {
        self.air.is_dear && !(self.estimate.cable || self.pace().is_slow() || self.is_legacy())
    }

    /// A suspect link is about to get a probe, after so many others. Returns the least time until
    /// the next.
    pub(super) fn take_care(&self, cx: &mut Context, earlier: usize) -> Duration {
        if !self.is_failure_costly() {
            return Duration::ZERO;
        } else if earlier == 0 {
            cx.set_paused(self.link, true);
        } else if self.prober.suspected_for(cx.now).is_some() {
            self.expedite(cx, EXPEDITED.0);
        }
        let is_calm = self.air.busy < CONTENDED;
        (self.air.lateness).max(if is_calm { SPACING.0 } else { SPACING.1 })
    }

    /// The link is lost.
    pub(super) fn cut_losses(&self, cx: &mut Context) {
        if self.is_failure_costly() {
            cx.drop_messages(self.link);
            cx.timers.cancel(Timer::Receipt(self.link));
            self.expedite(cx, EXPEDITED.1);
        }
    }

    /// A weak link is mostly just slow, and urgent frames would only collide the more on it.
    fn expedite(&self, cx: &mut Context, span: Duration) {
        if self.estimate.is_strong() {
            cx.expedite(self.link.interface, span);
        }
    }

    fn stays_paused(&self, cx: &Context) -> bool {
        let age = self.prober.suspected_for(cx.now);
        age.is_some_and(|age| age <= WHILE_HEARD || !self.is_there(age, cx.now))
    }
}

impl Links {
    pub fn end_pauses(&self, cx: &mut Context) {
        for link in cx.paused_links() {
            cx.set_paused(link, self.get(link).is_some_and(|it| it.stays_paused(cx)));
        }
    }
}
