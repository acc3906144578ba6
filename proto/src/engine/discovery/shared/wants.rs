//! The wants that have passed this node. The first for a destination stands for those that follow.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use super::MAX_DESTINATIONS;
use crate::engine::Link;
use crate::engine::context::{Context, DIAMETER};
use crate::time::{Instant, seconds};
use crate::util::{BoundedMap, RateLimit};
use crate::wire::{SeqNo, Want};

const MEMORY: Duration = seconds(2);
/// For how long any want stands for a roll call, and the part of the rate that those leave to others.
const ROLL_CALL: (Duration, u32) = (seconds(1), 140);
/// How many neighbours are remembered to have sent a want.
const MAX_ASKERS: usize = 16;
/// How many wants a new neighbour is shown.
const MAX_GREETED: usize = 64;

#[derive(Debug)]
struct Wanted {
    /// As it is passed on.
    want: Want,
    came: Instant,
    askers: Vec<Link>,
}

impl Wanted {
    fn is_current(&self, cx: &Context) -> bool {
        cx.now - self.came < cx.stretch_search(MEMORY)
    }

    fn stands_for(&self, cx: &Context, want: Want) -> bool {
        let own = self.want;
        match (own.is_roll_call(), want.is_roll_call()) {
            (_, true) => {
                own.wanted >= want.wanted && cx.now - self.came < cx.stretch_search(ROLL_CALL.0)
            }
            (true, false) => false,
            (false, false) => {
                self.is_current(cx) && (own.wanted, own.round) >= (want.wanted, want.round)
            }
        }
    }
}

#[derive(Debug, Default)]
pub struct Wants {
    known: BoundedMap<IpAddr, Wanted, MAX_DESTINATIONS>,
    /// Those that are yet to be passed on. Its rate bounds it.
    due: BTreeSet<IpAddr>,
    rate: RateLimit<200, 400>,
    greetings: RateLimit<10, 20>,
}

impl Wants {
    /// Takes a want of a neighbour's or of this node's. True if it asks for more than those before.
    pub fn take(&mut self, cx: &Context, from: Option<Link>, want: Want) -> bool {
        let known = (self.known.get_mut(&want.destination)).filter(|it| it.stands_for(cx, want));
        if let Some(Wanted { askers, .. }) = known {
            let is_new = |link: &Link| !askers.contains(link) && askers.len() < MAX_ASKERS;
            askers.extend(from.filter(is_new));
            return false;
        }
        let ttl = (want.ttl.min(DIAMETER)).saturating_sub(from.is_some().into());
        let wanted = Wanted {
            want: Want { ttl, ..want },
            came: cx.now,
            askers: from.into_iter().collect(),
        };
        let reserve = ROLL_CALL.1 * u32::from(want.is_roll_call());
        let is_allowed = from.is_none() || self.rate.take_leaving(reserve, cx.now);
        if is_allowed {
            self.known.insert(want.destination, wanted, |it| it.came);
        }
        is_allowed
    }

    pub fn pass_on(&mut self, destination: IpAddr) {
        self.due.insert(destination);
    }

    pub fn forget(&mut self, destination: IpAddr) {
        self.known.remove(&destination);
    }

    /// A wave has come.
    pub fn satisfy(&mut self, destination: IpAddr, sequence: SeqNo) {
        if (self.known.get(&destination)).is_some_and(|it| it.want.wanted <= sequence) {
            self.due.remove(&destination);
        }
    }

    /// Those of the latest roll call, for a neighbour that has missed it.
    pub fn take_for_newcomer(&mut self, cx: &Context) -> Vec<Want> {
        let current = self.known.values().filter(|it| it.is_current(cx));
        let missed = (current.map(|it| it.want)).filter(|it| it.is_roll_call() && it.ttl > 0);
        let missed: Vec<_> = missed.take(MAX_GREETED).collect();
        match missed.is_empty() || self.greetings.take(cx.now) {
            true => missed,
            false => Vec::new(),
        }
    }

    pub fn has_asked(&self, cx: &Context, link: Link, destination: IpAddr) -> bool {
        (self.known.get(&destination))
            .is_some_and(|it| it.is_current(cx) && it.askers.contains(&link))
    }

    pub fn take_due(&mut self) -> Vec<Want> {
        let due = std::mem::take(&mut self.due).into_iter();
        let wants = due.filter_map(|it| Some(self.known.get(&it)?.want));
        wants.filter(|it| it.ttl > 0).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::{context, link, node};

    #[test]
    fn a_want_is_news_only_for_a_newer_number_or_a_later_round() {
        let (mut cx, mut wants) = (context(), Wants::default());
        let mut take = |cx: &Context, wanted, round| {
            let (destination, wanted, ttl) = (node(9), SeqNo(wanted), 5);
            let want = Want {
                destination,
                wanted,
                round,
                ttl,
            };
            wants.take(cx, Some(link(2)), want)
        };
        let news = [(4, 0), (4, 0), (0, 1), (4, 1), (5, 0)].map(|it| take(&cx, it.0, it.1));
        assert_eq!(news, [true, false, false, true, true]);
        cx.now = cx.now + MEMORY;
        assert!(take(&cx, 0, 0));
    }
}
