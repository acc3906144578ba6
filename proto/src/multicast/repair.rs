//! Asking for missing pieces, and answering.
//!
//! Wi-Fi neither acknowledges nor repeats a broadcast. A gap in a stream's numbers, or a
//! neighbour's summary, shows what was lost. The same exchange takes a stream's first packet
//! across a mesh that has no relays yet.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::relays::{MOST_UNANSWERED, Offer};
use super::stream::Window;
use super::{MulticastForwarder, Peer, Recipient};
use crate::time::{Instant, millis};
use crate::util::Backoff;
use crate::wire::multicast::{Ask, Body, MAX_RANGES, NodeId};

/// The wait before a first ask, in milliseconds. Another's ask may be answered meanwhile.
const FIRST_WAIT: RangeInclusive<u64> = 3..=10;
/// The same with nobody to follow yet, so that the best neighbour has been heard.
const GATHERING: RangeInclusive<u64> = 25..=35;
/// The wait for an answer.
const RETRY: RangeInclusive<u64> = 40..=50;
const BACKOFF: Backoff = Backoff::up_to(millis(800)).every(4);
/// An ask that comes this soon after its piece was sent has crossed that on the way.
const CROSSING: Duration = millis(25);
/// The most pieces in one ask and its answer.
const MOST_ASKED: usize = 64;
/// How often a node sends one piece: by broadcast on each link, and by unicast.
const MOST_BROADCASTS: usize = 4;
const MOST_UNICASTS: usize = 12;
/// With no more neighbours than this, an answer goes by unicast, which the radio repeats itself.
const FEW: usize = 3;
/// The same over a link that delivers less than this share of broadcasts.
const POOR_DELIVERY: f32 = 0.6;

#[derive(Default)]
pub(super) struct Asking {
    pub due: Option<Instant>,
    /// Asks since the last new gap.
    tries: u8,
    /// The highest number that anyone has claimed.
    known: Option<u32>,
    /// Earlier pieces are from before anyone here wanted the stream.
    pub floor: u32,
}

impl Asking {
    /// Whether a piece was known to exist before it came.
    pub fn knows_of(&self, number: u32) -> bool {
        Some(number) <= self.known
    }
}

/// What `offer` has from `floor` on, and `window` lacks.
fn missing<'a>(
    window: &'a Window,
    floor: u32,
    offer: &Offer,
) -> impl Iterator<Item = u32> + use<'a> {
    let newest = offer.claim.newest;
    let oldest = offer.oldest().max(newest.saturating_sub(Window::WIDTH - 1));
    (oldest.max(floor)..=newest).filter(|&number| !window.has(number))
}

fn ranges(numbers: impl Iterator<Item = u32>) -> Vec<RangeInclusive<u32>> {
    let mut ranges: Vec<RangeInclusive<u32>> = Vec::new();
    for number in numbers.take(MOST_ASKED) {
        match ranges.last_mut() {
            Some(last) if *last.end() == number - 1 => *last = *last.start()..=number,
            _ => ranges.push(number..=number),
        }
    }
    ranges.truncate(MAX_RANGES);
    ranges
}

impl MulticastForwarder {
    /// Plans an ask if `peer`, which has just spoken, has something that this node lacks.
    pub(super) fn look_for_gaps(&mut self, origin: NodeId, peer: Peer, now: Instant) {
        let Some(stream) = self.streams.get_mut(&origin) else {
            return;
        };
        let Some(offer) = stream.relays.offer_mut(peer) else {
            return;
        };
        let asking = &mut stream.asking;
        let mut lacking = missing(&stream.window, asking.floor, offer);
        let known = asking.known;
        asking.known = known.max(Some(offer.claim.newest));
        // An old gap has its timer. A new one must not wait for that, which may have backed off.
        if !stream.is_pruned && lacking.any(|number| asking.due.is_none() || Some(number) > known) {
            let wait = match stream.relays.followed {
                Some(_) => FIRST_WAIT,
                None => GATHERING,
            };
            let due = now + millis(self.random.u64(wait));
            let latest = now + millis(*RETRY.start());
            asking.due = Some(asking.due.map_or(due, |planned| planned.min(latest)));
            asking.tries = 0;
        }
    }

    /// Asks the neighbour that is followed, and when that doesn't help, each of the others in turn.
    pub(super) fn ask(&mut self, origin: NodeId, now: Instant) {
        self.choose_relay(origin, now);
        let Some(stream) = self.streams.get_mut(&origin) else {
            return;
        };
        stream.asking.due = None;
        let (window, followed) = (&stream.window, stream.relays.followed);
        let floor = stream.asking.floor;
        let lacking = |offer: &Offer| missing(window, floor, offer).take(MOST_ASKED);
        let useful = |it: &&Offer| it.is_fresh(now) && lacking(it).next().is_some();
        let offers = &stream.relays.offers;
        let suppliers = offers.iter().filter(useful);
        let Some(furthest) = suppliers.max_by_key(|it| it.claim.newest) else {
            return;
        };
        // The one that is followed may have sent what was lost, and so has never claimed it here.
        let candidates = (offers.iter()).filter(|it| useful(it) || Some(it.peer) == followed);
        let turn = |it: &&Offer| {
            let is_other = Some(it.peer) != followed;
            (it.unanswered / MOST_UNANSWERED, is_other, it.rank(followed))
        };
        let chosen = candidates.min_by_key(turn).unwrap_or(furthest);
        let (peer, follow) = (chosen.peer, Some(chosen.peer) == followed);
        let mut wanted: Vec<_> = lacking(chosen).collect();
        if follow {
            wanted.extend(lacking(furthest));
            wanted.sort_unstable();
            wanted.dedup();
        }

        let first = millis(self.random.u64(RETRY));
        // The count stops at the longest wait, so that the jitter is not cut off.
        let wait = BACKOFF.wait(first, stream.asking.tries.min(16).into());
        stream.asking.tries = stream.asking.tries.saturating_add(1);
        stream.asking.due = Some(now + wait);
        if !self.limits.asks.take(now) {
            return;
        }
        if let Some(offer) = stream.relays.offer_mut(peer) {
            offer.note_ask(now);
        }
        let ask = Ask {
            origin,
            follow,
            direct: self.neighbors.delivery(peer) < POOR_DELIVERY,
            ranges: ranges(wanted.into_iter()),
        };
        self.totals.asks_sent += 1;
        self.send(Recipient::Neighbor(peer), Body::Ask(ask));
    }

    pub(super) fn on_ask(&mut self, from: Peer, ask: &Ask, now: Instant) {
        let Some(stream) = self.streams.get_mut(&ask.origin) else {
            return;
        };
        stream.relays.set_follower(from, ask.follow, now);
        let firsts = ask.ranges.iter().map(|it| *it.start());
        stream.asking.floor = firsts.fold(stream.asking.floor, u32::min);
        self.review_interest(ask.origin, now);
        let (to, most) = if ask.direct || self.neighbors.crowd(from.port, now) <= FEW {
            (Recipient::Neighbor(from), MOST_UNICASTS)
        } else {
            (Recipient::Broadcast(from.port), MOST_BROADCASTS)
        };
        let ranges = ask.ranges.iter().take(MAX_RANGES).cloned();
        let held = ranges.flat_map(|range| self.store.held(ask.origin, range, now));
        let numbers: Vec<_> = held.map(|(number, _)| number).take(MOST_ASKED).collect();
        for number in numbers {
            let Some(piece) = self.store.get_mut(ask.origin, number) else {
                continue;
            };
            let mut sendings = piece.sendings.iter();
            let alike = sendings.clone().filter(|(earlier, _)| match to {
                Recipient::Broadcast(_) => *earlier == to,
                Recipient::Neighbor(_) => matches!(earlier, Recipient::Neighbor(_)),
            });
            let crossed = sendings.any(|&(earlier, at)| earlier == to && now - at < CROSSING);
            if !crossed && alike.count() < most && self.limits.repairs.take(now) {
                self.totals.repairs_sent += 1;
                self.send_piece(ask.origin, number, to, now);
            }
        }
    }
}
