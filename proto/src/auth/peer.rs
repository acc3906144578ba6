//! What is known of a neighbour that has the key, and the challenge that proves its session live.

use std::collections::VecDeque;
use std::time::Duration;

use super::Opened;
use super::seal::{Counters, Nonce, Stamp};
use super::session::Receiving;
use crate::time::{Instant, millis, seconds};
use crate::util::{Backoff, RateLimit, TokenBucket};

/// Messages of one neighbour that wait for its answer.
const MOST_HELD: usize = 8;
/// How long a nonce is good for, and messages are held.
const ROUND: Duration = seconds(2);
/// A round's challenge is repeated this often. Later ones go only when another message comes.
const RETRIES: u32 = 4;
const FIRST_RETRY: Duration = millis(15);
/// Sessions of one neighbour whose challenges are known from their replays.
const MOST_CHALLENGERS: usize = 8;

/// The wait for an answer. It is one for the neighbour and not one for each session, so that no
/// number of replayed sessions can crowd out the live one.
pub(super) struct Round<Via> {
    nonce: Nonce,
    via: Via,
    ends: Instant,
    /// When the next challenge is due, if one is.
    next: Option<Instant>,
    tries: u32,
    held: VecDeque<(Stamp, Opened<Via>)>,
}

impl<Via> Round<Via> {
    pub fn deadline(&self) -> Instant {
        self.next.map_or(self.ends, |next| next.min(self.ends))
    }

    pub fn held_bytes(&self) -> usize {
        self.held.iter().map(|(_, held)| held.bytes.len()).sum()
    }

    pub fn hold(&mut self, stamp: Stamp, message: Opened<Via>) {
        if self.held.iter().all(|(held, _)| *held != stamp) {
            if self.held.len() == MOST_HELD {
                self.held.pop_front();
            }
            self.held.push_back((stamp, message));
        }
    }
}

pub(super) struct Peer<Via> {
    pub live: Option<Receiving>,
    pub round: Option<Round<Via>>,
    /// When it last sent something that can't have been a replay.
    pub proved: Option<Instant>,
    /// A bit for each of our keys that it used then; none if our keys have changed since.
    pub signers: Option<u8>,
    /// Messages from before this moment may have been taken, and that forgotten.
    pub remembered_since: Instant,
    /// The last round went unanswered, as over a one-way link.
    deaf: bool,
    /// The limit on challenges to this neighbour alone.
    challenges: RateLimit<5, 8>,
    /// The latest challenge of each session that was answered, oldest first.
    answered: Vec<Stamp>,
}

impl<Via: Copy> Peer<Via> {
    pub fn new(remembered_since: Instant) -> Self {
        Self {
            live: None,
            round: None,
            proved: None,
            signers: None,
            remembered_since,
            deaf: false,
            challenges: RateLimit::default(),
            answered: Vec::new(),
        }
    }

    /// Has a challenge sent by `via`, unless one is planned.
    pub fn ask(
        &mut self,
        via: Via,
        nonce: impl FnOnce() -> Nonce,
        now: Instant,
    ) -> &mut Round<Via> {
        let round = self.round.get_or_insert_with(|| Round {
            nonce: nonce(),
            via,
            ends: now + ROUND,
            next: None,
            tries: if self.deaf { RETRIES } else { 0 },
            held: VecDeque::new(),
        });
        round.via = via;
        round.next.get_or_insert(now);
        round
    }

    /// The nonce and the way for a challenge, if one is due and both limits allow it.
    pub fn challenge(&mut self, shared: &mut TokenBucket, now: Instant) -> Option<(Nonce, Via)> {
        let round = self.round.as_mut()?;
        round.next.filter(|&next| next <= now)?;
        let ready = self.challenges.ready_at().max(shared.ready_at());
        if ready > now {
            round.next = Some(ready);
            return None;
        }
        self.challenges.take(now);
        shared.take(now);
        let wait = Backoff::up_to(ROUND).wait(FIRST_RETRY, round.tries);
        round.next = (round.tries < RETRIES).then_some(now + wait);
        round.tries += 1;
        Some((round.nonce, round.via))
    }

    /// Ends a round whose time is up. Returns whether there was one.
    pub fn give_up(&mut self, now: Instant) -> bool {
        let ended = self.round.take_if(|round| round.ends <= now).is_some();
        self.deaf |= ended;
        ended
    }

    /// Takes an answer. Returns the held messages that it proves fresh, or none if it is stale.
    pub fn answered(
        &mut self,
        stamp: Stamp,
        nonce: Nonce,
        fresh: Counters,
        now: Instant,
    ) -> Option<Vec<Opened<Via>>> {
        let round = self
            .round
            .take_if(|round| round.nonce == nonce && now < round.ends)?;
        self.deaf = false;
        // A session that is live already keeps its windows.
        if self.live.take_if(|it| it.id != stamp.session).is_some() {
            self.remembered_since = now;
        }
        let live = self
            .live
            .get_or_insert_with(|| Receiving::new(stamp.session));
        live.prove(fresh, now);
        let fresh = round.held.into_iter().filter(|it| live.admits(it.0));
        Some(fresh.map(|(_, message)| message).collect())
    }

    /// Whether to answer a challenge. One that has had its answer takes nothing from `limit`:
    /// replays must not use up the answers that a live neighbour needs.
    pub fn admit_challenge(&mut self, stamp: Stamp, limit: &mut TokenBucket, now: Instant) -> bool {
        let covers = |it: &Stamp| it.session == stamp.session && it.counter >= stamp.counter;
        if self.answered.iter().any(covers) || !limit.take(now) {
            return false;
        }
        self.answered.retain(|it| it.session != stamp.session);
        if self.answered.len() == MOST_CHALLENGERS {
            self.answered.remove(0);
        }
        self.answered.push(stamp);
        true
    }
}
