//! Another node with this node's address gives itself away, however far off, by a route request
//! that this node never made.

use std::time::Duration;

use super::{Engine, Notice};
use crate::time::{Instant, seconds, within};
use crate::wire::Request;

/// For this long after the start, such a request may be the last run's.
const ECHOES_LAST: Duration = seconds(3);
const NOTICE_SPACING: Duration = seconds(5);
/// An idle mesh is silent, so a twin can go unheard for long and still be there.
const REMEMBERED_FOR: Duration = seconds(600);

#[derive(Debug)]
pub(super) struct Twin {
    started: Instant,
    noticed: Option<Instant>,
}

impl Twin {
    pub fn new(now: Instant) -> Self {
        Self {
            started: now,
            noticed: None,
        }
    }

    pub fn exists(&self, now: Instant) -> bool {
        within(self.noticed, REMEMBERED_FOR, now)
    }
}

impl Engine {
    pub(super) fn look_for_twin(&mut self, request: &Request) {
        let foreign = request.origin == self.address && !self.requests.was_made_here(request.id);
        if foreign
            && self.now - self.twin.started >= ECHOES_LAST
            && !within(self.twin.noticed, NOTICE_SPACING, self.now)
        {
            self.twin.noticed = Some(self.now);
            self.out.notice(Notice::DuplicateAddress(self.address));
        }
    }
}
