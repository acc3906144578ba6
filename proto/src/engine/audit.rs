//! Finding relays that drop data and don't say so: selfish nodes, black holes and grey holes
//! (AOMDV-BER).
//!
//! A source adds the marks of some recent packets to a check, and the destination's reply says
//! which arrived. Every node on the way notes which of them it sent to whom, to weigh that verdict
//! by. Every other audit leaves the path at the first fork, in case a liar forges the verdicts.

use std::net::IpAddr;
use std::time::Duration;

use super::request::RequestKey;
use super::timers::Timer;
use super::{Engine, Link};
use crate::time::{Instant, millis};
use crate::wire::{Audit, SeqNo};

const INTERVAL: Duration = millis(950);
/// Packets are asked about once the link's own repairs are over, and while relays remember them.
const OLD_ENOUGH: Duration = millis(150);
const TOO_OLD: Duration = millis(800);
/// A packet with no more hops to live than traceroute gives may be meant to expire on the way.
const SHORT_LIVED: u8 = 30;
const MOST_MARKS: usize = 12;
/// The wait for a verdict grows with the hops still to go, so the node nearest a silence gives up first.
const WAIT: (Duration, Duration) = (millis(100), millis(40));

/// One destination's audits.
#[derive(Debug, Default)]
pub(super) struct Audits {
    sent_bytes: u32,
    next: Instant,
    /// Packets sent up to here have been asked about: directly, and aside.
    covered: [Instant; 2],
    count: usize,
}

impl Audits {
    pub fn count_sent(&mut self, payload: u32) {
        self.sent_bytes = self.sent_bytes.wrapping_add(payload.max(1));
    }

    /// Has the next audit made by `moment` at the latest.
    pub fn hasten(&mut self, moment: Instant) {
        self.next = self.next.min(moment);
    }
}

/// An audit that this node has sent or passed on.
#[derive(Debug)]
pub(super) struct OpenAudit {
    /// The path that is audited, and the one that the audit took.
    pub tested: Link,
    pub sent_to: Link,
    /// It was taken off the data's path here.
    pub aside: bool,
    /// For each mark that passed here: its bit, the link that it left by, and whether this node
    /// has since learnt of its loss.
    pub witnessed: Vec<(u16, Link, bool)>,
    pub deadline: Instant,
}

impl Engine {
    /// At a source: asks about recent packets, if it is time.
    pub(super) fn audit(&mut self, destination: IpAddr) {
        let now = self.now;
        let interval = self.pace().stretch(INTERVAL) * if self.is_crowded() { 4 } else { 1 };
        let Some(route) = self
            .routes
            .get(&destination)
            .filter(|route| self.settings.audit && route.audits.next <= now)
        else {
            return;
        };
        let checkable = |link| {
            route
                .paths
                .get(link)
                .is_some_and(|path| path.is_active() && path.is_relayed())
                && self
                    .neighbors
                    .get(&link)
                    .is_some_and(|next| !next.is_plain())
        };
        let turn = route.audits.count % 2;
        let window = route.audits.covered[turn].max(now - TOO_OLD)..now - OLD_ENOUGH;
        let sent = self.cache.sent_to(destination).filter(|sent| {
            self.is_own(sent.source)
                && window.contains(&sent.at)
                && !sent.lost
                && sent.ttl > SHORT_LIVED.max(route.hops.unwrap_or(0))
                && checkable(sent.link)
        });
        let sent: Vec<_> = sent.map(|sent| (sent.link, sent.mark)).collect();
        // One path at a time: the one with most against it, or else any, by its share of packets.
        let against = |link| {
            route
                .paths
                .get(link)
                .map_or(0.0, |path| path.evidence.total())
        };
        let start = self.rng.usize(..sent.len().max(1));
        let links = sent
            .iter()
            .cycle()
            .skip(start)
            .take(sent.len())
            .map(|&(link, _)| link);
        let Some(link) = links.max_by(|&one, &other| against(one).total_cmp(&against(other)))
        else {
            return;
        };
        let marks = sent
            .iter()
            .rev()
            .filter(|&&(on, _)| on == link)
            .map(|&(_, mark)| mark);
        let audit = Audit {
            aside: turn == 1,
            sent_bytes: route.audits.sent_bytes,
            marks: marks.take(MOST_MARKS).collect(),
        };
        let wanted = route
            .paths
            .advertised()
            .map_or(SeqNo(0), |label| label.sequence);
        if let Some(audits) = self
            .routes
            .get_mut(&destination)
            .map(|route| &mut route.audits)
        {
            (audits.next, audits.count) = (now + interval, audits.count + 1);
            audits.covered[turn] = window.end;
        }
        let mut check = self.new_request(destination, wanted);
        check.audit = Some(audit);
        if self.open_request(&check, true) {
            let link = self.pass_audit(&mut check, link);
            self.send_check(link, u8::MAX, check);
        }
    }

    /// Notes what this node knows of an audit's packets, and returns the link that it leaves by.
    pub(super) fn pass_audit(&mut self, check: &mut crate::wire::Request, usual: Link) -> Link {
        let (Some(audit), Some(route)) = (&mut check.audit, self.routes.get(&check.destination))
        else {
            return usual;
        };

        let mut witnessed: Vec<(u16, Link, bool)> = Vec::new();
        for sent in self
            .cache
            .sent_to(check.destination)
            .filter(|sent| sent.source == check.origin)
        {
            if let Some(index) = audit.marks.iter().position(|&mark| mark == sent.mark) {
                // A packet that was sent again counts where it went last.
                witnessed.retain(|&(bit, ..)| bit != 1 << index);
                witnessed.push((1 << index, sent.link, sent.lost));
            }
        }
        let speaks = |link| {
            self.neighbors
                .get(&link)
                .is_some_and(|next| !next.is_plain())
        };
        let carried = |link| witnessed.iter().filter(|&&(_, on, _)| on == link).count();
        let followed = route
            .paths
            .active()
            .filter(|path| speaks(path.link) && carried(path.link) > 0);
        let Some(path) = followed
            .max_by_key(|path| carried(path.link))
            .or(route.paths.get(usual))
        else {
            return usual;
        };
        let fork = route.paths.kept().find(|other| {
            let apart = !other
                .claim
                .nodes
                .iter()
                .any(|node| *node == check.origin || path.claim.nodes.contains(node));
            audit.aside
                && !path.evidence.candid
                && path.is_relayed()
                && apart
                && speaks(other.link)
                && !route.culprits.blames_any(&other.claim.nodes, self.now)
        });
        audit.aside &= fork.is_none();
        let way = fork.unwrap_or(path);
        let patience = self
            .neighbors
            .get(&way.link)
            .map_or(Duration::ZERO, |next| next.patience());
        let beyond = WAIT.1 * way.claim.measures.hops.into() + way.claim.measures.latency() * 2;
        let deadline = self.now + self.pace().stretch(WAIT.0) + patience + beyond;
        let (key, sent_to) = (
            RequestKey {
                origin: check.origin,
                id: check.id,
            },
            way.link,
        );
        let open = OpenAudit {
            tested: path.link,
            sent_to,
            aside: fork.is_some(),
            witnessed,
            deadline,
        };
        self.requests
            .pending
            .entry(key)
            .and_modify(|pending| pending.audit = Some(open));
        self.timers.arm(Timer::Request(key), deadline);
        sent_to
    }
}
