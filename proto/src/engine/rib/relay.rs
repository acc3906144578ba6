//! This node as a relay: what passing through it costs, and when it is a last resort.

use std::net::IpAddr;
use std::time::Duration;

use super::Rib;
use crate::engine::Notice;
use crate::engine::context::Context;
use crate::engine::link::Caught;
use crate::metric::Measures;
use crate::time::{Instant, seconds};
use crate::util::Rate;

const QUEUE_MEMORY: Duration = seconds(1);

#[derive(Debug, Default)]
pub(super) struct Relay {
    /// Packets a second that this node sends, forwards or receives.
    load: Rate,
    /// When a packet last waited long between arriving and leaving.
    queued: Option<Instant>,
    /// When this host was caught dropping the packets of every destination.
    caught: Caught,
}

impl Rib {
    pub fn count_load(&mut self, cx: &Context) {
        self.relay.load.add(1.0, cx.now);
    }

    pub fn note_queue(&mut self, cx: &Context) {
        self.relay.queued = Some(cx.now);
    }

    /// Whether a queue stands in this host, or its air is crowded. What it drops then is no fault.
    pub fn is_queueing(&self, cx: &Context) -> bool {
        self.has_queue(cx) || cx.is_crowded()
    }

    pub fn has_queue(&self, cx: &Context) -> bool {
        cx.within(self.relay.queued, QUEUE_MEMORY)
    }

    pub fn drops_everything(&self, now: Instant) -> bool {
        self.relay.caught.is_avoided(now)
    }

    fn caught(&self, destination: IpAddr) -> Caught {
        let route = self.get(destination).map(|route| route.caught);
        self.relay.caught.max(route.unwrap_or_default())
    }

    /// What passing through this node adds to a path to `destination`.
    pub fn relay_measures(&self, cx: &Context, destination: IpAddr) -> Measures {
        // Without the destination's own traffic, or a flow would flee from the load that it makes.
        let own = self.get(destination).map_or(0.0, |it| it.rate.get(cx.now));
        let others = (self.relay.load.get(cx.now) - own).max(0.0);
        let last_resort = self.caught(destination).is_avoided(cx.now) || cx.is_low();
        let relay = Measures::of_relay(others, last_resort);
        Measures {
            cost: relay.cost.plus(cx.battery_penalty()),
            congested: self.is_queueing(cx),
            ..relay
        }
    }

    /// This host drops all of the destination's packets, and perhaps `everybodys`.
    pub fn note_dropping(&mut self, cx: &mut Context, destination: IpAddr, everybodys: bool) {
        let caught = Caught(Some(cx.now));
        if !self.caught(destination).is_avoided(cx.now) {
            cx.notice(Notice::NotForwarding);
            // Only a route error makes a source search that doesn't improve on a last resort.
            if !cx.settings.improve {
                self.withdraw(cx, destination);
            }
        }
        self.update(destination, |route| route.caught = caught);
        if everybodys {
            self.relay.caught = caught;
        }
    }

    /// This host has forwarded a packet to `destination`.
    pub fn resume_relaying(&mut self, cx: &mut Context, destination: IpAddr) {
        if self.caught(destination) != Caught(None) {
            self.relay.caught = Caught(None);
            self.update(destination, |route| route.caught = Caught(None));
            cx.notice(Notice::Forwarding);
        }
    }
}
