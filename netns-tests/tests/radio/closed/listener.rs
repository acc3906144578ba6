//! Someone who records every frame on a node's interface.

use std::os::fd::AsRawFd;

use anyhow::Result;
use netns_tests::Node;
use nix::sys::socket::{LinkAddr, recvfrom, setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

pub struct Listener {
    socket: Socket,
    device: usize,
}

impl Listener {
    pub fn open(node: &Node) -> Result<Self> {
        let every_protocol = i32::from((nix::libc::ETH_P_ALL as u16).to_be());
        let open = || {
            let socket = Socket::new(
                Domain::PACKET,
                Type::RAW.nonblocking(),
                Some(every_protocol.into()),
            )?;
            Ok((socket, nix::net::if_::if_nametoindex("wlan0")? as usize))
        };
        let (socket, device) = node.netns().enter(open)?;
        setsockopt(&socket, sockopt::RcvBufForce, &(32 << 20))?;
        Ok(Self { socket, device })
    }

    /// Checks all since the last call: each frame is of a kind that is encrypted or has no content,
    /// and shows none of the `secrets`. Returns how many were WireGuard's.
    pub fn expect_nothing_clear(&self, secrets: &[&str]) -> usize {
        let (mut buffer, mut encrypted) = (vec![0; 1 << 16], 0);
        while let Ok((length, Some(from))) =
            recvfrom::<LinkAddr>(self.socket.as_raw_fd(), &mut buffer)
        {
            let frame = &buffer[..length];
            // What a host loops back to itself is in no frame, and isn't on the air.
            if from.ifindex() != self.device || from.pkttype() == nix::libc::PACKET_LOOPBACK {
                continue;
            }
            for secret in secrets {
                assert!(
                    !frame
                        .windows(secret.len())
                        .any(|it| it == secret.as_bytes()),
                    "{secret} is in {frame:02x?}"
                );
            }
            let (protocol, body) = match frame[12..14] {
                [8, 6] => continue,
                [8, 0] => (frame[23], &frame[34..]),
                [0x86, 0xdd] => (frame[20], &frame[54..]),
                _ => panic!("a strange frame: {frame:02x?}"),
            };
            match (
                protocol,
                body[0],
                u16::from_be_bytes([body[2], body[3]]),
                body[8],
            ) {
                (58, 135 | 136, ..) | (17, _, 654, 99..=102) | (17, _, 6541, 99) => {}
                (17, _, 6540, 1..=4) => encrypted += 1,
                _ => panic!("a frame in the clear: {frame:02x?}"),
            }
        }
        encrypted
    }
}
