//! This host's packets that wait for a search to end (RFC 3561, 6.3).

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::engine::context::Context;
use crate::engine::{Action, Packet};

#[derive(Debug, Default)]
pub(super) struct Waiting {
    queues: BTreeMap<IpAddr, Vec<Packet>>,
    bytes: usize,
}

fn footprint(packet: &Packet) -> usize {
    size_of::<Packet>() + packet.bytes.capacity()
}

impl Waiting {
    pub fn packets(&self) -> usize {
        self.queues.values().map(Vec::len).sum()
    }

    /// When the queue is full the newest packet is dropped, since the first of a flow matter most.
    pub fn hold(&mut self, cx: &mut Context, packet: Packet) {
        let queue = self.queues.entry(packet.destination).or_default();
        let size = footprint(&packet);
        if self.bytes + size <= cx.settings.queue_bytes && queue.len() < cx.settings.queue_packets {
            self.bytes += size;
            queue.push(packet);
        } else {
            cx.counters.packets_dropped += 1;
        }
    }

    /// The search has ended: sends its packets if it `found` a route, and refuses them if not.
    pub fn release(&mut self, cx: &mut Context, destination: IpAddr, found: bool) {
        for packet in self.queues.remove(&destination).unwrap_or_default() {
            self.bytes -= footprint(&packet);
            cx.counters.packets_dropped += u64::from(!found);
            cx.push(match found {
                true => Action::Release(packet),
                false => Action::Refuse(packet),
            });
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
}
