//! Checks: requests that follow a known path by unicast. Their replies keep standby paths alive
//! and measures current, and fetch a new sequence number without a flood.

use std::net::IpAddr;
use std::time::Duration;

use super::choice::Obstacle;
use super::outbox::DIAMETER;
use super::paths::Path;
use super::request::RequestKey;
use super::{Engine, Link, PathKind, Recipient};
use crate::time::{Instant, millis, seconds, within};
use crate::wire::{Answer, Message, Request, SeqNo};

/// The age at which a path is checked, for a destination with a brisk flow and with a slow one.
const BRISK_INTERVAL: Duration = seconds(2);
const SLOW_INTERVAL: Duration = seconds(4);
/// Packets a second from which a flow is brisk.
const BRISK: f64 = 8.0;
/// Relays wait longer than the source, whose check refreshes their main path on its way.
const RELAY_DELAY: Duration = millis(500);
/// A relay answers a check itself if its own path is younger than this.
const RECENT: Duration = millis(1200);
const RETRY: Duration = millis(400);
/// A path that carries nothing is doubted after this many unanswered checks, and then dropped.
const DOUBTED: u8 = 3;
const DEAD: u8 = 4;
/// An illegal path is worth a new number if its score is below this share of the best.
const WORTH_RENEWING: f64 = 0.75;
const RENEWAL_SPACING: Duration = seconds(1);

#[derive(Debug, Default)]
pub(super) struct Checks {
    last: Option<(Instant, SeqNo)>,
    unanswered: u8,
}

impl Checks {
    /// A reply has come. Only one with news of the destination counts.
    pub fn answered(&mut self, age: Duration) {
        if age < BRISK_INTERVAL {
            self.unanswered = 0;
        }
    }
}

impl Path {
    fn is_carrying(&self, now: Instant) -> bool {
        within(self.carried, seconds(1), now)
    }

    pub fn is_in_doubt(&self, now: Instant) -> bool {
        self.checks.unanswered >= DOUBTED && !self.is_carrying(now)
    }
}

impl Engine {
    /// Looks after the paths to a destination that is in use.
    pub(super) fn keep_alive(&mut self, destination: IpAddr) {
        let now = self.now;
        let Some(route) = self
            .routes
            .get(&destination)
            .filter(|_| self.settings.keep_alive && !self.is_crowded())
        else {
            return;
        };
        let mut interval = if route.rate.get(now) >= BRISK {
            BRISK_INTERVAL
        } else {
            SLOW_INTERVAL
        };
        let is_source = route.is_source(&self.settings, now);
        if self.pace().is_slow() {
            if !is_source {
                return self.legalise_better_path(destination);
            }
            interval += interval / 2;
        } else if !is_source {
            interval += RELAY_DELAY;
        }
        let is_due = |path: &&Path| {
            let spacing = if (1..=DEAD).contains(&path.checks.unanswered) {
                RETRY
            } else {
                interval / 2
            };
            now - path.claim.vouched >= interval
                && !within(path.checks.last.map(|(at, _)| at), spacing, now)
        };
        let is_dead = |path: &Path| path.checks.unanswered >= DEAD && !path.is_carrying(now);
        let due: Vec<_> = route
            .paths
            .kept()
            .filter(is_due)
            .map(|path| (path.link, is_dead(path)))
            .collect();
        let wanted = route
            .paths
            .advertised()
            .map_or(SeqNo(0), |label| label.sequence);
        for (link, dead) in due {
            if dead {
                self.path_broke(
                    destination,
                    link,
                    None,
                    true,
                    "the path stopped answering checks",
                );
            } else {
                self.check(destination, link, wanted);
            }
        }
        self.legalise_better_path(destination);
    }

    pub(super) fn is_outlawed_yet_better(
        &self,
        destination: IpAddr,
        through: Option<Link>,
    ) -> bool {
        let Some(route) = self.routes.get(&destination) else {
            return false;
        };
        let rated = self.rate_paths(route);
        let best = rated
            .iter()
            .find(|rated| rated.path.is_active())
            .map_or(0.0, |best| best.score);
        rated.iter().any(|rated| {
            Some(rated.path.link) == through
                && rated.obstacle == Some(Obstacle::Illegal)
                && rated.score < best * WORTH_RENEWING
        })
    }

    /// Asks for a number under which a better path, or a missing spare, would be legal.
    pub(super) fn legalise_better_path(&mut self, destination: IpAddr) {
        let spacing = self.pace().pick(RENEWAL_SPACING, RENEWAL_SPACING * 2);
        let now = self.now;
        let Some(route) = self.routes.get(&destination) else {
            return;
        };
        let Some(own) = route
            .paths
            .advertised()
            .filter(|_| !within(route.renewed, spacing, now))
        else {
            return;
        };
        let rated = self.rate_paths(route);
        let Some(best) = rated.iter().find(|rated| rated.path.is_active()) else {
            return;
        };
        let has_room =
            route.paths.kept().count() < self.settings.max_paths.into() && !self.pace().is_slow();
        let wish = rated
            .iter()
            .filter(|rated| rated.obstacle == Some(Obstacle::Illegal))
            .find_map(|rated| {
                let behind = rated.path.label().sequence < own.sequence;
                let better = rated.score < best.score * WORTH_RENEWING;
                // One that merely lags behind this node's number needs no new one.
                let wanted = if behind {
                    own.sequence
                } else {
                    own.sequence.next()
                };
                let untried = rated
                    .path
                    .checks
                    .last
                    .is_none_or(|(_, asked)| asked < wanted);
                (better || (behind && has_room && untried)).then_some((
                    rated.path.link,
                    wanted,
                    better,
                ))
            });
        if let Some((link, wanted, better)) = wish {
            if better {
                self.routes
                    .entry(destination)
                    .and_modify(|route| route.renewed = Some(now));
            }
            self.check(destination, link, wanted);
        }
    }

    /// Before this node takes the number `wanted`, has it sent along the paths that carry traffic,
    /// which would be outlawed without it. True while some still lack it.
    pub(super) fn renew_paths_in_use(&mut self, destination: IpAddr, wanted: SeqNo) -> bool {
        let Some(route) = self.routes.get(&destination) else {
            return false;
        };
        if !self.settings.keep_alive || !route.is_in_use(&self.settings, self.now) {
            return false;
        }
        let checkable = |path: &&Path| {
            self.neighbors
                .get(&path.link)
                .is_some_and(|next| !next.is_plain())
        };
        let lagging = route
            .paths
            .active()
            .filter(checkable)
            .filter(|path| path.label().sequence < wanted);
        let lagging: Vec<_> = lagging.map(|path| (path.link, path.checks.last)).collect();
        for &(link, last) in &lagging {
            if last.is_none_or(|(at, asked)| asked < wanted || self.now - at >= RETRY) {
                self.check(destination, link, wanted);
            }
        }
        !lagging.is_empty()
    }

    fn check(&mut self, destination: IpAddr, link: Link, wanted: SeqNo) {
        // A plain node would flood it.
        if self.neighbors.get(&link).is_none_or(|next| next.is_plain()) {
            return;
        }
        let Some(path) = self
            .routes
            .get_mut(&destination)
            .and_then(|route| route.paths.get_mut(link))
        else {
            return;
        };
        path.checks.last = Some((self.now, wanted));
        path.checks.unanswered = path.checks.unanswered.saturating_add(1);
        let check = self.new_request(destination, wanted);
        self.send_check(link, DIAMETER, check);
    }

    pub(super) fn send_check(&mut self, link: Link, ttl: u8, check: Request) {
        self.out.send(
            Recipient::Neighbor(link),
            ttl.min(DIAMETER),
            Message::Check(check),
        );
    }

    pub(super) fn on_check(&mut self, from: Link, ttl: u8, check: Request) {
        let (key, destination) = (
            RequestKey {
                origin: check.origin,
                id: check.id,
            },
            check.destination,
        );
        self.key_packet();
        let mine = self.is_own(destination);
        if self.is_own(check.origin)
            || self.requests.pending.contains_key(&key)
            || !self.admits(from, ttl, &check, true)
        {
            return;
        }
        let Some(copy) = self.copy_of(from, ttl, &check) else {
            return;
        };
        let route = self
            .routes
            .get(&destination)
            .filter(|_| self.relays_to(destination));
        let onward = route.and_then(|route| self.path_for(route, Some(from), None));
        let onward = onward.map(|rated| {
            (
                rated.path.link,
                rated.path.label(),
                rated.path.claim.vouched,
            )
        });
        if !mine && onward.is_none() {
            return self.refuse(Some(from), destination);
        }
        if !self.open_request(&check, true) {
            return;
        }
        let mut trail = copy.trail.clone();
        self.requests
            .pending
            .entry(key)
            .and_modify(|pending| pending.copies.push(copy));
        let Some((link, label, vouched)) = onward else {
            self.sequence.reach(trail.wanted, &mut self.out);
            let verdict = check
                .audit
                .as_ref()
                .map(|audit| self.testify(check.origin, audit));
            self.requests
                .pending
                .entry(key)
                .and_modify(|pending| pending.verdict = verdict);
            let (kind, nodes) = (PathKind::Alternate, Vec::new());
            let answer = Answer {
                request: key.id,
                number: 0,
                kind,
                step: u16::MAX,
                nodes,
            };
            return self.send_reply(key, 0, answer, None);
        };
        let plain = self
            .neighbors
            .get(&link)
            .is_some_and(|next| next.is_plain());
        // Nothing beyond a plain node can be checked, so its hellos must vouch for the path.
        let heard = self
            .neighbors
            .get(&link)
            .filter(|_| plain)
            .map(|next| next.last_heard);
        if let Some((path, heard)) = self
            .routes
            .get_mut(&destination)
            .and_then(|route| route.paths.get_mut(link))
            .zip(heard)
        {
            path.claim.vouched = heard;
        }
        if plain
            || (check.audit.is_none()
                && self.now - vouched < RECENT
                && label.sequence >= trail.wanted)
        {
            self.answer_from_table(key);
        } else if ttl > 1 {
            // The reply retraces the pending table, so the trail need not grow.
            trail.wanted = trail.wanted.max(label.sequence);
            trail.measures = crate::metric::Measures::EMPTY;
            let mut check = Request {
                hops: check.hops.saturating_add(1),
                trail: Some(trail),
                ..check
            };
            let link = self.pass_audit(&mut check, link);
            self.send_check(link, ttl - 1, check);
        }
    }
}
