//! Whom this node takes for a member, and spreading revocations.
//!
//! Each revocation is signed by itself, and a node keeps all that it has ever seen. So their order
//! doesn't matter, and no copy or backup of the authority can undo one.

use std::collections::BTreeMap;
use std::time::Duration;

use blake2::{Blake2s256, Digest as _};
use serde::{Deserialize, Serialize};

use super::credentials::Identity;
use crate::auth::Reason;
use crate::time::{Instant, millis, seconds, within};
use crate::util::BoundedMap;
use crate::wire::Name;
use crate::wire::closed::{
    Certificate, Digest, Notice, PublicKey, REVOCATIONS_AT_ONCE, Revocation,
};
use crate::wire::diagnostics::NodeInfo;

pub const MOST_REVOCATIONS: usize = 256;
const MOST_VERIFIED: usize = 1024;
/// When a new revocation is broadcast, in ms after a jitter.
const NEWS: [u64; 7] = [0, 40, 120, 300, 600, 1200, 2000];
const JITTER_MS: u64 = 10;
/// A revoked node stays a neighbour for this long. It hears of its revocation and stops relaying,
/// and so the nodes before it move their traffic while those after it still take theirs.
const GRACE: Duration = seconds(1);
/// While it has traffic through a tunnel, a node gives its neighbours cause this often to compare.
const REMINDER_EVERY: Duration = seconds(4);

/// Why a revocation isn't taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unwelcome {
    #[error("it isn't signed by this mesh's authority")]
    Unsigned,
    #[error("this node holds {MOST_REVOCATIONS} revocations already: make a new authority")]
    TooMany,
    #[error("this node is revoked itself, so no other listens to it")]
    Expelled,
}

/// The `identity` of `manetctl status`. Field names are the JSON keys.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub authority: String,
    /// This node is among the revoked.
    pub expelled: bool,
    pub revoked: Vec<Name>,
}

pub struct Membership {
    identity: Identity,
    /// Each with the moment from which its node is no neighbour.
    revoked: BTreeMap<PublicKey, (Revocation, Instant)>,
    digest: Digest,
    /// Signatures are slow to check on a small computer.
    verified: BoundedMap<PublicKey, (Certificate, Instant), MOST_VERIFIED>,
    /// What is being broadcast, and when, the next last.
    news: Vec<PublicKey>,
    sends: Vec<Instant>,
    reminded: Option<Instant>,
    /// The ends of grace that are still to come.
    partings: Vec<Instant>,
    has_changed: bool,
    rng: fastrand::Rng,
}

fn digest<'a>(keys: impl Iterator<Item = &'a PublicKey>) -> Digest {
    let hash = keys.fold(Blake2s256::new(), |hash, key| hash.chain_update(key));
    let hash = hash.finalize();
    std::array::from_fn(|at| hash[at])
}

impl Membership {
    /// `stored` are the revocations from earlier runs.
    pub fn new(identity: Identity, stored: Vec<Revocation>, seed: u64) -> Self {
        let all = [stored, identity.revocations.clone()].concat();
        let mut membership = Self {
            identity,
            revoked: BTreeMap::new(),
            digest: digest([].iter()),
            verified: BoundedMap::default(),
            news: Vec::new(),
            sends: Vec::new(),
            reminded: None,
            partings: Vec::new(),
            has_changed: false,
            rng: fastrand::Rng::with_seed(seed),
        };
        for revocation in all {
            let _ = membership.keep(revocation, Instant::default());
        }
        membership
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub fn is_revoked(&self, key: &PublicKey) -> bool {
        self.revoked.contains_key(key)
    }

    pub fn is_expelled(&self) -> bool {
        self.is_revoked(&self.identity.member().key)
    }

    /// Whether a neighbour's grace is over.
    pub(super) fn has_parted(&self, key: &PublicKey, now: Instant) -> bool {
        self.revoked.get(key).is_some_and(|it| it.1 <= now)
    }

    pub fn revocations(&self) -> impl Iterator<Item = &Revocation> {
        self.revoked.values().map(|it| &it.0)
    }

    pub(super) fn digest(&self) -> Digest {
        self.digest
    }

    /// The digest of the revocations whose grace is over.
    pub(super) fn era(&self, now: Instant) -> Digest {
        digest(self.revoked.keys().filter(|it| self.has_parted(it, now)))
    }

    /// Fails unless the authority has signed `certificate`, and has not revoked it.
    pub fn admit(&mut self, certificate: &Certificate, now: Instant) -> Result<(), Reason> {
        let key = certificate.statement.key;
        let is_known = self
            .verified
            .get(&key)
            .is_some_and(|it| it.0 == *certificate);
        if !is_known && !self.identity.trust.verifies(certificate) {
            return Err(Reason::OtherAuthority);
        }
        self.verified
            .insert(key, (certificate.clone(), now), |it| it.1);
        (!self.is_revoked(&key))
            .then_some(())
            .ok_or(Reason::Revoked)
    }

    /// Whether a node's record has the name and the addresses of its certificate.
    pub fn vouches_for(&mut self, record: &NodeInfo, now: Instant) -> bool {
        let Some(certificate) = &record.certificate else {
            // In a trace, a node reports a silent hop in that one's place.
            return record.hop.is_some() && record.name.is_none() && record.other_address.is_none();
        };
        let member = &certificate.statement;
        record.name.as_ref() == Some(&member.name)
            && (record.other_address.iter().chain([&record.address])).all(|&it| member.has(it))
            && self.admit(certificate, now).is_ok()
    }

    /// Takes a revocation from anyone, and spreads it if it is new.
    pub fn learn(&mut self, revocation: Revocation, now: Instant) -> Result<(), Unwelcome> {
        let key = revocation.statement.key;
        if self.keep(revocation, now + GRACE)? {
            let start = now + millis(self.rng.u64(..=JITTER_MS));
            self.sends = NEWS.iter().rev().map(|&ms| start + millis(ms)).collect();
            self.news.push(key);
            self.partings.push(now + GRACE);
            self.has_changed = true;
        }
        Ok(())
    }

    /// Returns whether it is new.
    fn keep(&mut self, revocation: Revocation, parting: Instant) -> Result<bool, Unwelcome> {
        let known = self.revoked.get(&revocation.statement.key);
        if known.is_some_and(|it| it.0 == revocation) {
            return Ok(false);
        } else if !self.identity.trust.verifies(&revocation) {
            return Err(Unwelcome::Unsigned);
        } else if known.is_some() {
            return Ok(false);
        } else if self.revoked.len() >= MOST_REVOCATIONS {
            return Err(Unwelcome::TooMany);
        }
        self.revoked
            .insert(revocation.statement.key, (revocation, parting));
        self.digest = digest(self.revoked.keys());
        Ok(true)
    }

    /// Whether there has been a new revocation since the last call.
    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    /// Whether a grace has ended since the last call.
    pub fn take_parting(&mut self, now: Instant) -> bool {
        self.partings.extract_if(.., |at| *at <= now).count() > 0
    }

    /// This node has traffic through a tunnel. If it has been away, that may be with a revoked node,
    /// and its other neighbours would stay silent.
    pub fn remind(&mut self, now: Instant) {
        if self.sends.is_empty() && !within(self.reminded, REMINDER_EVERY, now) {
            (self.sends, self.reminded) = (vec![now], Some(now));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.partings.iter().chain(self.sends.last()).min().copied()
    }

    /// A message that is due to be broadcast.
    pub fn broadcast(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.sends.pop_if(|at| *at <= now)?;
        // Neighbours that hear of some fetch the rest.
        let latest = self.news.iter().rev().take(REVOCATIONS_AT_ONCE);
        let notice = Notice::Revocations(latest.map(|it| self.revoked[it].0.clone()).collect());
        self.news.retain(|_| !self.sends.is_empty());
        Some(notice.encode())
    }

    pub fn report(&self) -> Report {
        Report {
            authority: self.identity.trust.id(),
            expelled: self.is_expelled(),
            revoked: self
                .revocations()
                .map(|it| it.statement.name.clone())
                .collect(),
        }
    }
}
