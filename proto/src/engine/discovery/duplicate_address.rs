//! Another node with this node's address gives itself away, however far off, by a route request
//! that this node never made. Two others with one address do by their requests' ids: each run of a
//! daemon counts up from a random one.

use std::net::IpAddr;
use std::time::Duration;

use crate::engine::Notice;
use crate::engine::context::Context;
use crate::time::{Instant, seconds, within};
use crate::util::BoundedMap;
use crate::wire::Request;

/// For this long after the start, such a request may be the last run's.
const ECHOES_LAST: Duration = seconds(3);
const NOTICE_SPACING: Duration = seconds(5);
/// An idle mesh is silent, so the other node can go unheard for long and still be there.
const REMEMBERED_FOR: Duration = seconds(600);
/// Ids that are this close are of one run.
const NEAR: u32 = 1 << 16;
const MAX_ORIGINS: usize = 256;

/// The runs of one origin that have asked for this node.
#[derive(Debug)]
struct Runs {
    /// The latest id of the newest run, and of the one before.
    ids: [u32; 2],
    /// When the newest was first heard.
    began: Instant,
    heard: Instant,
}

#[derive(Debug)]
pub struct DuplicateAddress {
    origins: BoundedMap<IpAddr, Runs, MAX_ORIGINS>,
    noticed_others: Option<Instant>,
    started: Instant,
    noticed: Option<Instant>,
}

impl DuplicateAddress {
    pub fn new(now: Instant) -> Self {
        Self {
            origins: BoundedMap::default(),
            noticed_others: None,
            started: now,
            noticed: None,
        }
    }

    pub fn exists(&self, now: Instant) -> bool {
        within(self.noticed, REMEMBERED_FOR, now)
    }

    /// A request or check for this node has come. It goes no further, so two nodes that send them
    /// from different sides never hear each other's.
    pub(super) fn on_request_for_us(&mut self, cx: &mut Context, request: &Request) {
        let (id, now) = (request.id, cx.now);
        let first = Runs {
            ids: [id; 2],
            began: now,
            heard: now,
        };
        let runs = self
            .origins
            .entry(request.origin, |it| it.heard)
            .or_insert(first);
        runs.heard = now;
        let is_near = |known: &u32| id.wrapping_sub(*known).wrapping_add(NEAR) < 2 * NEAR;
        let Some(run) = runs.ids.iter().position(is_near) else {
            (runs.ids, runs.began) = ([id, runs.ids[0]], now);
            return;
        };
        runs.ids[run] = id;
        if run == 1
            && now - runs.began >= ECHOES_LAST
            && !cx.within(self.noticed_others, NOTICE_SPACING)
        {
            self.noticed_others = Some(now);
            cx.notice(Notice::SharedAddress(request.origin));
        }
    }

    /// A request has come that bears this node's address, and an id that it hasn't used.
    pub(super) fn on_foreign_request(&mut self, cx: &mut Context) {
        if cx.now - self.started >= ECHOES_LAST && !cx.within(self.noticed, NOTICE_SPACING) {
            self.noticed = Some(cx.now);
            cx.notice(Notice::DuplicateAddress(cx.address));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::{actions, context, request};

    #[test]
    fn runs_that_take_turns_are_two_nodes_and_runs_that_follow_each_other_are_restarts() {
        let is_noticed = |firsts: [u32; 6]| {
            let mut cx = context();
            let mut watch = DuplicateAddress::new(cx.now);
            for (count, first) in (0..).zip(firsts) {
                let id = first.wrapping_add(count);
                watch.on_request_for_us(
                    &mut cx,
                    &Request {
                        id,
                        ..request(2, 1)
                    },
                );
                cx.now = cx.now + seconds(1);
            }
            !actions(&mut cx).is_empty()
        };
        let [one, two, three] = [u32::MAX - 1, 1 << 20, 1 << 30];
        assert!(is_noticed([one, two, one, two, one, two]));
        assert!(!is_noticed([one, two, one, two, three, three]));
    }
}
