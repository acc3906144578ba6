//! RFTA's requests, which go from node to node towards the destination's position by GPSR. They
//! are broadcast, so that bystanders learn where the path's nodes are and can offer detours.

use std::net::IpAddr;
use std::time::Duration;

use super::gpsr::{self, Point};
use super::request::RequestKey;
use super::{Engine, Link, Recipient};
use crate::metric::Motion;
use crate::time::seconds;
use crate::wire::{Heading, Message, Perimeter, Request};

/// Where hellos stop, neighbours' positions are old, and a short flood costs little. A
/// destination nearer than this many ranges is then flooded for.
const WORTH_IT: f64 = 3.0;
/// The hops of the flood that looks for a destination which isn't where it was.
const NEARBY: u8 = 3;
/// Times that one request may pass one node, as it goes into dead ends and comes back.
const MOST_VISITS: usize = 8;
/// A neighbour whose link would break sooner than this is a last choice.
const TOO_BRIEF: Duration = seconds(2);

/// One request's passages through this node.
#[derive(Debug, Default)]
pub(super) struct Visits {
    /// Each as it came: from whom (none at the origin), and with what heading.
    seen: Vec<(Option<Link>, Heading)>,
    /// Neighbours that were handed the request and didn't take it on.
    failed: Vec<IpAddr>,
}

/// What becomes of a request here.
pub(super) enum Onward {
    To(Heading),
    /// Geometry can't help: flood it, for at most so many hops.
    Flood(u8),
    /// It has gone all the way round, so there is no path.
    Nowhere,
}

impl Engine {
    /// The heading for a request from this node, if positions can guide it.
    pub(super) fn first_heading(&self, destination: IpAddr) -> Option<Heading> {
        let (here, target) = (self.own_motion()?, self.whereabouts(destination)?);
        let far = here.distance(&target) >= WORTH_IT * self.range();
        let heading = Heading {
            target: target.fix(),
            next: self.address,
            perimeter: None,
        };
        (self.settings.geographic && (far || !self.settings.adaptive_hellos)).then_some(heading)
    }

    /// The neighbours that should be in range now, by their offsets from `here`.
    fn neighbors_around(&self, here: &Motion, without: &[IpAddr]) -> Vec<((IpAddr, bool), Point)> {
        let silence = match self.settings.adaptive_hellos {
            true => Duration::MAX,
            false => self.settings.hello_interval * 4,
        };
        let present = self
            .neighbors
            .values()
            .filter(|near| near.is_present(silence, self.now) && !without.contains(&near.node));
        present
            .filter_map(|near| {
                let there = near.position?.reckoned(self.now)?;
                let lasts = here.time_in_range(&there, self.reach_of(near));
                let lasting = lasts.is_none_or(|time| time >= TOO_BRIEF);
                (lasts != Some(Duration::ZERO))
                    .then(|| ((near.node, lasting), here.offset_of(&there)))
            })
            .collect()
    }

    fn onward(
        &self,
        destination: IpAddr,
        from: Option<Link>,
        heading: Heading,
        without: &[IpAddr],
    ) -> Onward {
        let (Some(here), Some(target)) = (self.own_motion(), Motion::of(heading.target)) else {
            return Onward::Flood(u8::MAX);
        };
        let all = self.neighbors_around(&here, without);
        let to = |next, perimeter| {
            Onward::To(Heading {
                next,
                perimeter,
                ..heading
            })
        };
        if all.iter().any(|&((node, _), _)| node == destination) {
            return to(destination, None);
        }
        if all.is_empty() || !self.settings.geographic {
            return Onward::Flood(u8::MAX);
        }
        let (left, goal) = (here.distance(&target), here.offset_of(&target));
        if left < self.range() / 2.0 {
            return Onward::Flood(NEARBY);
        }
        let still_around = heading
            .perimeter
            .filter(|perimeter| left as u32 >= perimeter.entered_at);
        let lasting: Vec<_> = all
            .iter()
            .copied()
            .filter(|&((_, lasting), _)| lasting)
            .collect();
        let nearer = || gpsr::greedy(&lasting, goal).or_else(|| gpsr::greedy(&all, goal));
        match still_around {
            None => match (nearer(), gpsr::around_face(&all, goal)) {
                (Some((next, _)), _) => to(next, None),
                _ if left < self.range() => Onward::Flood(NEARBY),
                (None, Some((next, _))) => to(
                    next,
                    Some(Perimeter {
                        entered_at: left as u32,
                        first_edge: (self.address, next),
                    }),
                ),
                (None, None) => Onward::Flood(u8::MAX),
            },
            Some(perimeter) => {
                let previous = from
                    .and_then(|link| self.neighbors.get(&link))
                    .map(|near| near.node);
                let back = all.iter().find(|&&((node, _), _)| Some(node) == previous);
                match gpsr::around_face(&all, back.map_or(goal, |&(_, place)| place)) {
                    Some((next, _)) if (self.address, next) != perimeter.first_edge => {
                        to(next, Some(perimeter))
                    }
                    _ => Onward::Nowhere,
                }
            }
        }
    }

    /// Sends on a request that names this node as the next, or that starts here.
    pub(super) fn steer(&mut self, key: RequestKey, from: Option<Link>, heading: Heading, ttl: u8) {
        let Some(pending) = self.requests.pending.get_mut(&key) else {
            return;
        };
        let seen = &mut pending.visits.seen;
        if seen.len() < MOST_VISITS && !seen.contains(&(from, heading)) && ttl > 0 {
            seen.push((from, heading));
            self.steer_latest_visit(key, ttl);
        }
    }

    fn steer_latest_visit(&mut self, key: RequestKey, ttl: u8) {
        let Some(pending) = self.requests.pending.get(&key) else {
            return;
        };
        let Some(&(from, heading)) = pending.visits.seen.last() else {
            return;
        };
        let (heading, ttl) = match self.onward(
            pending.request.destination,
            from,
            heading,
            &pending.visits.failed,
        ) {
            Onward::To(heading) => (Some(heading), ttl),
            Onward::Flood(most) => (None, ttl.min(most)),
            Onward::Nowhere => return,
        };
        // Always as it came first, which cuts the dead ends out of the way back.
        let request = match key.origin == self.address {
            true => Some(pending.request.clone()),
            false => self.extend_request(key, 0),
        };
        if let Some(request) = request {
            self.requests
                .pending
                .entry(key)
                .and_modify(|pending| pending.flood.start_over());
            self.broadcast_request(Request { heading, ..request }, ttl);
        }
    }

    /// The next node hasn't been heard passing the request on: hand it over by unicast, and if
    /// that fails too, choose another. True if it should be looked at again.
    pub(super) fn insist(&mut self, key: RequestKey, request: Request, ttl: u8, tries: u8) -> bool {
        let Some(next) = request.heading.map(|heading| heading.next) else {
            return false;
        };
        let Some(pending) = self.requests.pending.get_mut(&key) else {
            return false;
        };
        let link = self
            .neighbors
            .iter()
            .find(|(_, near)| near.node == next)
            .map(|(&link, _)| link);
        match link {
            Some(link) if pending.flood.has_heard(link) => {}
            Some(link) if tries == 0 => {
                self.out
                    .send(Recipient::Neighbor(link), ttl, Message::Request(request));
                return true;
            }
            _ if pending.visits.failed.len() < MOST_VISITS / 4 => {
                pending.visits.failed.push(next);
                self.steer_latest_visit(key, ttl);
            }
            _ => {}
        }
        false
    }
}
