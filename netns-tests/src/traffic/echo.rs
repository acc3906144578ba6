//! Single packets that are sent back.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::{Lab, NodeId};

/// As long as `ping`'s.
const PAYLOAD: [u8; 56] = [0; 56];
const POLL: Duration = Duration::from_millis(2);

/// Sends a packet between each pair in turn, and counts those that are back within `limit`.
pub(crate) fn echoes(
    lab: &Lab,
    pairs: &[(NodeId, NodeId)],
    spacing: Duration,
    limit: Duration,
) -> Result<usize> {
    let open = |node| {
        let socket = (lab.node(node).netns()).enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
        socket.set_nonblocking(true)?;
        anyhow::Ok(socket)
    };
    let ends = |&(source, sink): &_| Ok((open(source)?, open(sink)?, lab.address(sink)));
    let unsent = pairs.iter().map(ends).collect::<Result<Vec<_>>>()?;
    let (mut unsent, mut open) = (unsent.into_iter(), Vec::new());
    let (mut next, mut answered) = (Instant::now(), 0);
    while unsent.len() + open.len() > 0 {
        if next <= Instant::now()
            && let Some((source, sink, address)) = unsent.next()
        {
            // A packet that the kernel refuses, for want of a route, is a lost packet.
            (source.send_to(&PAYLOAD, (address, sink.local_addr()?.port()))).ok();
            open.push((source, sink, Instant::now() + limit));
            next += spacing;
        }
        open.retain(|(source, sink, deadline)| {
            if let Ok((_, from)) = sink.recv_from(&mut [0]) {
                sink.send_to(&PAYLOAD, from).ok();
            }
            let is_in_time = Instant::now() < *deadline;
            let is_back = is_in_time && source.recv(&mut [0]).is_ok();
            answered += usize::from(is_back);
            is_in_time && !is_back
        });
        std::thread::sleep(POLL);
    }
    Ok(answered)
}
