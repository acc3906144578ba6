//! What an operator is told: the keys in use, and who is refused and why.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::engine::Link;
use crate::time::{Instant, seconds, within};
use crate::util::BoundedMap;
use crate::wire::Name;

const MOST_REFUSED: usize = 32;
/// An idle mesh is silent, so a refused sender can go unheard for long and still be there.
pub(super) const REMEMBERED_FOR: Duration = seconds(600);
const TOLD_EVERY: Duration = seconds(5);

/// The `authentication` of `manetctl status`. Field names here and below are the JSON keys.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    /// Empty if the mesh is open or closed.
    pub keys: Vec<KeyReport>,
    pub refused: Vec<RefusedSender>,
    pub counters: Totals,
    /// In a closed mesh.
    pub identity: Option<crate::closed::Report>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyReport {
    pub id: String,
    /// Neighbours whose latest message was sealed with other keys only.
    pub lacked_by: Vec<IpAddr>,
}

/// An address whose messages are refused. Nothing proves that its owner sent them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RefusedSender {
    pub address: IpAddr,
    pub reason: Reason,
    pub messages: u64,
    pub last_seen_ms: u64,
    /// The one in its certificate.
    #[serde(default)]
    pub name: Option<Name>,
}

impl fmt::Display for RefusedSender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) => write!(
                f,
                "{}, with the identity of {name}, {}",
                self.address, self.reason
            ),
            None => write!(f, "{} {}", self.address, self.reason),
        }
    }
}

/// As text, it follows the sender's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, derive_more::Display)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    #[display("has no key, so it fails authentication: give it this mesh's key file")]
    NoKey,
    #[display("has a different key, so it fails authentication: give both nodes one key file")]
    WrongKey,
    #[display("requires authentication, and this node has no key: start manetd with --key-file")]
    KeyRequired,
    #[display("has the key but answers no challenge: it can't hear this node, or is a replay")]
    Unanswered,
    #[display("has no identity: make it one with `manetctl invite`")]
    NoIdentity,
    #[display("is in a closed mesh, and this node has no identity: start manetd with --identity")]
    IdentityRequired,
    #[display("has an identity from another authority: invite both nodes with one")]
    OtherAuthority,
    #[display("has been revoked")]
    Revoked,
    #[display("says that this node has been revoked: it needs a new identity")]
    Expelled,
    #[display("uses an address or an identity that isn't its own")]
    WrongAddress,
    #[display(
        "seems to be a member but finishes no handshake: it can't hear this node, or is a replay"
    )]
    Unfinished,
}

/// Totals since the start.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Totals {
    /// Messages refused for the want of a seal that one of our keys made.
    pub unauthenticated: u64,
    /// Messages of a live session that came twice, or too late.
    pub replays: u64,
    pub challenges_sent: u64,
    pub answers_sent: u64,
}

struct Case {
    reason: Reason,
    name: Option<Name>,
    messages: u64,
    seen: Instant,
    told: Option<Instant>,
}

#[derive(Default)]
pub(crate) struct RefusedSenders(BoundedMap<Link, Case, MOST_REFUSED>);

impl RefusedSenders {
    /// Returns whether this is news.
    pub fn note(&mut self, link: Link, reason: Reason, name: Option<Name>, now: Instant) -> bool {
        let known = self.0.remove(&link);
        let known = known.filter(|it| it.reason == reason && now - it.seen < REMEMBERED_FOR);
        let case = Case {
            reason,
            name,
            messages: known.as_ref().map_or(1, |it| it.messages + 1),
            seen: now,
            told: known.as_ref().and_then(|it| it.told),
        };
        self.0.insert(link, case, |it| it.seen);
        known.is_none()
    }

    /// Whether to send a refusal now. `allowed` is asked only if one is due.
    pub fn tell(&mut self, link: Link, now: Instant, allowed: impl FnOnce() -> bool) -> bool {
        let case = self.0.get_mut(&link);
        let due = case.filter(|case| !within(case.told, TOLD_EVERY, now) && allowed());
        due.map(|case| case.told = Some(now)).is_some()
    }

    pub fn has(&self, link: Link, now: Instant) -> bool {
        within(self.0.get(&link).map(|it| it.seen), REMEMBERED_FOR, now)
    }

    pub fn forget(&mut self, link: Link) {
        self.0.remove(&link);
    }

    pub fn report(&self, now: Instant) -> Vec<RefusedSender> {
        let recent = self.0.iter().filter(|it| now - it.1.seen < REMEMBERED_FOR);
        let report = |(link, case): (&Link, &Case)| RefusedSender {
            address: link.address,
            reason: case.reason,
            messages: case.messages,
            last_seen_ms: (now - case.seen).as_millis() as u64,
            name: case.name.clone(),
        };
        recent.map(report).collect()
    }
}
