//! Another node with this node's address gives itself away, however far off, by a route request
//! that this node never made.

use std::time::Duration;

use crate::engine::Notice;
use crate::engine::context::Context;
use crate::time::{Instant, seconds, within};

/// For this long after the start, such a request may be the last run's.
const ECHOES_LAST: Duration = seconds(3);
const NOTICE_SPACING: Duration = seconds(5);
/// An idle mesh is silent, so the other node can go unheard for long and still be there.
const REMEMBERED_FOR: Duration = seconds(600);

#[derive(Debug)]
pub struct DuplicateAddress {
    started: Instant,
    noticed: Option<Instant>,
}

impl DuplicateAddress {
    pub fn new(now: Instant) -> Self {
        Self {
            started: now,
            noticed: None,
        }
    }

    pub fn exists(&self, now: Instant) -> bool {
        within(self.noticed, REMEMBERED_FOR, now)
    }

    /// A request has come that bears this node's address, and an id that it hasn't used.
    pub(super) fn on_foreign_request(&mut self, cx: &mut Context) {
        if cx.now - self.started >= ECHOES_LAST && !cx.within(self.noticed, NOTICE_SPACING) {
            self.noticed = Some(cx.now);
            cx.notice(Notice::DuplicateAddress(cx.address));
        }
    }
}
