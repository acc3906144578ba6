//! Senders and members with ordinary sockets, as any program has them.

use std::collections::BTreeSet;
use std::io::Read;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::thread::sleep;
use std::time::Duration;

use netns_tests::{Netns, wait_until};
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

const PORT: u16 = 6969;

/// A socket in `netns`, and the index of `interface` there, or 0 for none.
fn open(netns: &Netns, group: IpAddr, interface: Option<&str>) -> (Socket, u32) {
    let domain = Domain::for_address((group, PORT).into());
    let open = || {
        let index = interface.map_or(Ok(0), if_nametoindex)?;
        Ok((Socket::new(domain, Type::DGRAM, None)?, index))
    };
    netns.enter(open).unwrap()
}

/// It keeps the default time to live, which is 1.
pub struct Sender {
    socket: Socket,
    to: SocketAddr,
}

impl Sender {
    pub fn new(netns: &Netns, group: IpAddr, interface: Option<&str>) -> Self {
        let (socket, _) = open(netns, group, None);
        socket.bind_device(interface.map(str::as_bytes)).unwrap();
        socket.set_broadcast(true).unwrap();
        let to = (group, PORT).into();
        Self { socket, to }
    }

    pub fn send(&self, payload: &[u8]) {
        self.socket.send_to(payload, &self.to.into()).unwrap();
    }

    /// Sends 20 a second.
    pub fn talk(&self, payloads: &[Vec<u8>]) {
        for payload in payloads {
            self.send(payload);
            sleep(Duration::from_millis(50));
        }
    }
}

/// Payloads that all differ, and start with `label`.
pub fn numbered(label: &str, count: usize, length: usize) -> Vec<Vec<u8>> {
    let payload = |serial| {
        let text = format!("{label} {serial} ");
        text.bytes().cycle().take(length.max(text.len())).collect()
    };
    (0..count).map(payload).collect()
}

pub struct Member {
    socket: Socket,
    got: Vec<Vec<u8>>,
}

impl Member {
    pub fn new(netns: &Netns, group: IpAddr, interface: Option<&str>) -> Self {
        let (socket, index) = open(netns, group, interface);
        socket.set_reuse_address(true).unwrap();
        socket.set_nonblocking(true).unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &(4 << 20)).unwrap();
        let any = match group {
            IpAddr::V4(it) if !it.is_multicast() => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V4(it) => {
                let on = InterfaceIndexOrAddress::Index(index);
                socket.join_multicast_v4_n(&it, &on).unwrap();
                IpAddr::from(Ipv4Addr::UNSPECIFIED)
            }
            IpAddr::V6(it) => {
                socket.set_only_v6(true).unwrap();
                socket.join_multicast_v6(&it, index).unwrap();
                Ipv6Addr::UNSPECIFIED.into()
            }
        };
        socket.bind(&SocketAddr::from((any, PORT)).into()).unwrap();
        let got = Vec::new();
        Self { socket, got }
    }

    /// One that hears only what arrives on its interface.
    pub fn bound(netns: &Netns, group: IpAddr, interface: &str) -> Self {
        let member = Self::new(netns, group, Some(interface));
        (member.socket.bind_device(Some(interface.as_bytes()))).unwrap();
        member
    }

    /// All that has come so far.
    pub fn got(&mut self) -> &[Vec<u8>] {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length) = self.socket.read(&mut buffer) {
            self.got.push(buffer[..length].to_vec());
        }
        &self.got
    }

    /// Waits for `least` of `sent`, and checks that none has come twice, and nothing else at all.
    pub fn expect_of(&mut self, least: usize, sent: &[Vec<u8>]) {
        let waited = wait_until("the packets", || Ok(self.got().len() >= least));
        waited.unwrap_or_else(|_| panic!("only {} of {} came", self.got.len(), sent.len()));
        let distinct: BTreeSet<_> = self.got.iter().collect();
        assert_eq!(distinct.len(), self.got.len(), "some came twice");
        assert!(distinct.is_subset(&sent.iter().collect()), "a stray came");
    }

    pub fn expect(&mut self, sent: &[Vec<u8>]) {
        self.expect_of(sent.len(), sent);
    }
}
