//! This host's packets that wait for a search to end (RFC 3561, 6.3).

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::engine::context::Context;
use crate::engine::{Action, Packet};

#[derive(Debug, Default)]
struct Queue {
    packets: Vec<Packet>,
    bytes: usize,
}

#[derive(Debug, Default)]
pub(super) struct Waiting {
    queues: BTreeMap<IpAddr, Queue>,
    bytes: usize,
}

impl Waiting {
    pub fn packets(&self) -> usize {
        self.queues.values().map(|it| it.packets.len()).sum()
    }

    /// Without room, the destination that has most loses its newest packets, since the first of a
    /// flow matter most.
    pub fn hold(&mut self, cx: &mut Context, packet: Packet) {
        let queue = self.queues.entry(packet.destination).or_default();
        if queue.packets.len() >= cx.settings.queue_packets {
            cx.counters.packets_dropped += 1;
            return;
        }
        queue.bytes += packet.footprint();
        self.bytes += packet.footprint();
        queue.packets.push(packet);
        while self.bytes > cx.settings.queue_bytes
            && let Some(fullest) = self.queues.values_mut().max_by_key(|it| it.bytes)
            && let Some(newest) = fullest.packets.pop()
        {
            fullest.bytes -= newest.footprint();
            self.bytes -= newest.footprint();
            cx.counters.packets_dropped += 1;
        }
    }

    /// The search has ended: sends its packets if it `found` a route, and refuses them if not.
    pub fn release(&mut self, cx: &mut Context, destination: IpAddr, found: bool) {
        let queue = self.queues.remove(&destination).unwrap_or_default();
        self.bytes -= queue.bytes;
        for packet in queue.packets {
            cx.counters.packets_dropped += u64::from(!found);
            match found {
                true => cx.release(packet),
                false => cx.push(Action::Refuse(packet)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::testing::{actions, context, node, packet};

    #[test]
    fn a_full_queue_keeps_the_first_packets_in_order() {
        let (mut cx, mut waiting) = (context(), Waiting::default());
        cx.settings.queue_packets = 2;
        (0..3).for_each(|number| waiting.hold(&mut cx, packet(1, 9, number)));
        waiting.release(&mut cx, node(9), true);
        let first = [0, 1].map(|number| Action::Release(packet(1, 9, number)));
        assert_eq!(actions(&mut cx), first);
        assert_eq!((cx.counters.packets_dropped, waiting.bytes), (1, 0));
    }

    #[test]
    fn a_stream_to_one_destination_gives_way_to_the_first_packets_for_others() {
        let (mut cx, mut waiting) = (context(), Waiting::default());
        cx.settings.queue_bytes = 4 * packet(1, 9, 0).footprint();
        for (sink, count) in [(9, 10), (8, 1), (9, 10), (7, 1)] {
            (0..count).for_each(|number| waiting.hold(&mut cx, packet(1, sink, number)));
        }
        (7..=9).for_each(|sink| waiting.release(&mut cx, node(sink), true));
        let kept = [(7, 0), (8, 0), (9, 0), (9, 1)];
        let kept = kept.map(|(sink, number)| Action::Release(packet(1, sink, number)));
        assert_eq!(actions(&mut cx), kept);
    }
}
