//! One shared channel as the medium: frames take time, wait and collide, and no driver reports.

use std::time::Duration;

use manetd_air::layout::{self, Signals};
use manetd_air::{Airtime, Channel, Class, Frame, Reception};
use manetd_proto::engine::{NextHop, Settings};
use manetd_proto::time::Instant;
use manetd_proto::wire::{self, Family, Message};

use super::{Air, FIRST, Happening, Net, traffic};

/// A host takes half of this to pick a frame up, and on average all of it more.
const HOST_LATENCY: Duration = Duration::from_micros(60);

/// What every node runs.
#[derive(Clone, Debug)]
pub enum Router {
    Manetd(Box<Settings>),
    /// Routes set from the true signals.
    Static,
}

pub(super) struct SharedAir {
    channel: Channel<Happening>,
    signals: Signals,
}

impl SharedAir {
    pub fn is_idle(&self) -> bool {
        self.channel.deadline().is_none()
    }

    pub fn set_signal(&mut self, from: usize, to: usize, dbm: Option<f64>) {
        match dbm {
            Some(dbm) => self.signals.insert((from, to), dbm),
            None => self.signals.remove(&(from, to)),
        };
        let reception = dbm.map(|dbm| Reception { dbm, loss: 0.0 });
        self.channel.set_link(from, to, reception);
    }

    pub fn send(
        &mut self,
        now: Instant,
        from: usize,
        to: Option<usize>,
        bytes: usize,
        payload: Happening,
    ) {
        let (class, flow, account) = match &payload {
            Happening::Data { packet, .. } => {
                let flow = traffic::read(packet).0 as u64;
                (traffic::class(packet), flow, "data")
            }
            Happening::Control { from, bytes, .. } => {
                let (class, account) = control_kind(bytes, Family::of(from.address));
                (class, u64::MAX, account)
            }
            _ => (Class::BestEffort, u64::MAX - 1, "kernel probes"),
        };
        let frame = Frame {
            to,
            bytes,
            class,
            flow,
            account,
            payload,
        };
        self.channel.send(now.since_origin(), from, frame);
    }
}

fn control_kind(bytes: &[u8], family: Family) -> (Class, &'static str) {
    let account = match wire::Frame::decode(bytes, family).map(|frame| frame.message) {
        Ok(Message::Request(_)) => return (Class::BestEffort, "requests"),
        Ok(Message::Update(_)) => "updates",
        Ok(Message::Check(_)) => "checks",
        Ok(Message::Reply(_) | Message::ReplyAck(_)) => "replies",
        Ok(Message::Hello(_)) => "hellos",
        Ok(Message::Error(_)) => "errors",
        Ok(Message::Probe(probe)) if probe.padding > 0 => "padded probes",
        Ok(Message::Probe(_)) => "probes",
        Ok(Message::Receipt(_)) => "receipts",
        Err(_) if wire::multicast::Message::has_type(bytes) => {
            return (Class::BestEffort, "multicast");
        }
        Err(_) => "other control",
    };
    (Class::Voice, account)
}

impl Net {
    /// Nodes that have just started on a shared channel.
    pub fn on_air(
        signals: &Signals,
        air: manetd_air::Settings,
        router: &Router,
        seed: u64,
    ) -> Self {
        let nodes = signals.keys().map(|&(a, b)| a.max(b) + 1).max().unwrap();
        let settings = match router {
            Router::Manetd(settings) => Settings::clone(settings),
            Router::Static => Settings::default(),
        };
        let mut net = Self::mixed(&[], vec![settings; nodes], seed);
        if matches!(router, Router::Static) {
            for host in &mut net.hosts {
                (host.stack, host.is_static) = (None, true);
            }
        }
        net.shared = Some(SharedAir {
            channel: Channel::new(nodes, air, seed),
            signals: Signals::new(),
        });
        net.set_signals(signals);
        net.set_static_routes(layout::good_hops);
        net
    }

    fn shared(&mut self) -> &mut SharedAir {
        self.shared.as_mut().expect("the medium is shared air")
    }

    /// Replaces every signal. [`Net::is_connected`] counts the usable ones as links.
    pub fn set_signals(&mut self, signals: &Signals) {
        for (from, to) in std::mem::take(&mut self.shared().signals).into_keys() {
            self.deafen(from, to);
        }
        for (&(from, to), &dbm) in signals {
            self.shared().set_signal(from, to, Some(dbm));
            if dbm >= layout::USABLE_DBM {
                self.join_one_way(from, to, Air::CLEAN);
            }
        }
    }

    /// Gives the nodes that have static routes the cheapest paths by today's signals.
    pub fn set_static_routes(&mut self, cost: fn(f64) -> f64) {
        if !self.hosts.iter().any(|host| host.is_static) {
            return;
        }
        self.hosts.iter_mut().for_each(|host| host.kernel.clear());
        for sink in 0..self.hosts.len() {
            let destination = self.address(sink);
            for (node, next) in layout::next_hops(&self.shared().signals, sink, cost) {
                let link = self.hardware.link(next, FIRST);
                let hops = vec![NextHop { link, weight: 1 }];
                self.hosts[node].kernel.insert(destination, hops);
            }
        }
    }

    /// By kind of message.
    pub fn airtime(&mut self) -> Airtime {
        self.shared().channel.airtime().clone()
    }

    pub(super) fn set_radio_power(&mut self, node: usize, is_on: bool) {
        if let Some(shared) = &mut self.shared {
            shared.channel.set_power(node, is_on);
        }
    }

    /// Lets the channel work until a frame arrives, something else is due, or it is `end`.
    pub(super) fn advance_channel(&mut self, end: Instant) {
        loop {
            let Some(shared) = &mut self.shared else {
                return;
            };
            let limit = (self.agenda.keys().next()).map_or(end, |&(next, _)| next.min(end));
            let due = shared.channel.deadline().map(Instant::from_origin);
            let Some(due) = due.filter(|&due| due < limit) else {
                return;
            };
            let due = due.max(self.now);
            if let Some((_, to, what)) = shared.channel.poll(due.since_origin()) {
                let latency = HOST_LATENCY.mul_f64(0.5 - (1.0 - self.rng.f64()).ln());
                let at = (due + latency).max(self.hosts[to].busy_until);
                self.hosts[to].busy_until = at;
                self.schedule(at, to, what);
            } else {
                self.now = due;
            }
        }
    }
}
