//! nftables tables that belong to this process.
//!
//! An owned table ends with its socket, so not even `kill -9` leaves it behind. Nobody else can
//! change it, and `nft flush ruleset` passes it over.

use std::io;

use nix::sys::socket::{setsockopt, sockopt};
use rtnetlink::packet_core::{NLM_F_ACK, NLM_F_APPEND, NLM_F_CREATE, NLM_F_REQUEST, NLMSG_ERROR};
use rtnetlink::sys::Socket;
use rtnetlink::sys::protocols::NETLINK_NETFILTER;

use super::netlink::messages;

const TABLE_OWNER: u32 = 2;
const TABLE_PERSIST: u32 = 4;
/// Every step works on this one register.
const REGISTER: u32 = libc::NFT_REG_1 as u32;

/// What a table's chains see.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    /// IPv4 and IPv6 packets.
    Inet = libc::NFPROTO_INET as isize,
    /// The frames of single devices.
    Netdev = libc::NFPROTO_NETDEV as isize,
}

/// Where a chain is called from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Hook {
    /// Frames that the named device has received, in [`Family::Netdev`].
    Ingress(String),
    /// Frames that it is about to send.
    Egress(String),
    /// Packets for this host, and those that it forwards, in [`Family::Inet`].
    Input,
    Forward,
    /// The first packet of each connection that leaves, in [`Family::Inet`].
    SourceNat,
}

/// Where the offset of [`Step::Load`] counts from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Header {
    Link = libc::NFT_PAYLOAD_LL_HEADER as isize,
    Network = libc::NFT_PAYLOAD_NETWORK_HEADER as isize,
    Transport = libc::NFT_PAYLOAD_TRANSPORT_HEADER as isize,
}

/// A part of a rule. A comparison that fails ends the rule, and the next one is tried.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// Loads up to 16 bytes of the packet: an offset, and a length.
    Load(Header, u32, u32),
    /// Loads an `NFT_META_*` fact. Numbers among these are in the host's byte order.
    Meta(libc::c_int),
    /// Loads an `NFT_CT_*` fact of the packet's connection, likewise.
    Connection(libc::c_int),
    /// Keeps these bits of what is loaded.
    Mask(Vec<u8>),
    Is(Vec<u8>),
    IsNot(Vec<u8>),
    Accept,
    Drop,
    /// Sends the frame out of the device with this index instead.
    DivertTo(u32),
    /// Sends a copy out of the device with this index.
    CopyTo(u32),
    Masquerade,
    /// Lowers the segment size that a TCP handshake asks for.
    LimitSegments(u16),
}

/// A base chain. It accepts what its rules leave.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Chain {
    pub name: String,
    pub hook: Hook,
    pub rules: Vec<Vec<Step>>,
}

/// Dropping it removes the table.
pub(crate) struct Table {
    socket: Socket,
    family: Family,
    name: &'static str,
}

impl Table {
    /// The kernel has no such table until [`Self::set`].
    pub fn open(family: Family, name: &'static str) -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_NETFILTER)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        Ok(Self {
            socket,
            family,
            name,
        })
    }

    /// Replaces all that the table holds, in one step. After a failure it is as it was.
    pub fn set(&mut self, chains: &[Chain]) -> io::Result<()> {
        self.submit(&self.batch(Some((TABLE_OWNER, chains))))
    }

    /// As [`Self::set`], but from Linux 6.9 on the table stays until [`Self::remove`], by this
    /// process or by a later one.
    pub fn set_lasting(&mut self, chains: &[Chain]) -> io::Result<()> {
        let lasting = self.batch(Some((TABLE_OWNER | TABLE_PERSIST, chains)));
        self.submit(&lasting).or_else(|_| self.set(chains))
    }

    pub fn remove(self) -> io::Result<()> {
        match self.submit(&self.batch(None)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }

    fn submit(&self, batch: &[u8]) -> io::Result<()> {
        // A batch is one datagram. If a container forbids this, the usual size may still do.
        let _ = setsockopt(&self.socket, sockopt::SndBufForce, &(batch.len() + 4096));
        self.socket.send(batch, 0)?;

        // The kernel has done the work by now. It reports each failure, and the first message.
        let mut outcome = None;
        let mut buffer = Vec::with_capacity(4096);
        while self.socket.recv(&mut buffer, 0).is_ok() {
            for reply in messages(&buffer).filter(|it| it.message_type() == NLMSG_ERROR) {
                let code = reply.payload().first_chunk().copied();
                if outcome.is_none_or(|code| code == 0) {
                    outcome = code.map(i32::from_ne_bytes);
                }
            }
            buffer.clear();
        }
        match outcome {
            Some(0) => Ok(()),
            Some(code) => Err(io::Error::from_raw_os_error(code.saturating_neg())),
            None => Err(io::Error::other("nftables gave no answer")),
        }
    }

    /// Replaces the table by one with these flags and chains, or by none.
    fn batch(&self, content: Option<(u32, &[Chain])>) -> Vec<u8> {
        let bracket = |kind: libc::c_int| {
            let subsystem = libc::NFNL_SUBSYS_NFTABLES as u16;
            message(kind as u16, 0, 0, subsystem, &Attributes::default())
        };
        let change = |kind: libc::c_int, flags, attributes: &Attributes| {
            let kind = (libc::NFNL_SUBSYS_NFTABLES << 8 | kind) as u16;
            message(kind, flags, self.family as u8, 0, attributes)
        };
        // In a table, a chain and a rule alike, attribute 1 names the table.
        let named = || Attributes::default().text(1, self.name);
        let Some((flags, chains)) = content else {
            let removal = change(libc::NFT_MSG_DELTABLE, NLM_F_ACK, &named());
            return [
                bracket(libc::NFNL_MSG_BATCH_BEGIN),
                removal,
                bracket(libc::NFNL_MSG_BATCH_END),
            ]
            .concat();
        };
        let table = named().number(2, flags);
        let mut batch = [
            bracket(libc::NFNL_MSG_BATCH_BEGIN),
            // Made first, so that there is always one to delete.
            change(libc::NFT_MSG_NEWTABLE, NLM_F_CREATE | NLM_F_ACK, &table),
            change(libc::NFT_MSG_DELTABLE, 0, &named()),
            change(libc::NFT_MSG_NEWTABLE, NLM_F_CREATE, &table),
        ]
        .concat();
        for chain in chains {
            let head = chain.hook.describe(named().text(3, &chain.name));
            batch.extend(change(libc::NFT_MSG_NEWCHAIN, NLM_F_CREATE, &head));
            for steps in &chain.rules {
                let steps = steps.iter().fold(Attributes::default(), Attributes::step);
                let rule = named().text(2, &chain.name).nest(4, steps);
                let flags = NLM_F_CREATE | NLM_F_APPEND;
                batch.extend(change(libc::NFT_MSG_NEWRULE, flags, &rule));
            }
        }
        batch.extend(bracket(libc::NFNL_MSG_BATCH_END));
        batch
    }
}

impl Hook {
    /// Adds the hook's number, priority and device, and the chain's type.
    fn describe(&self, chain: Attributes) -> Attributes {
        let (number, priority, device, kind) = match self {
            Self::Ingress(device) => (0, 0, Some(device), "filter"),
            Self::Egress(device) => (1, 0, Some(device), "filter"),
            Self::Input => (libc::NF_INET_LOCAL_IN as u32, 0, None, "filter"),
            Self::Forward => (libc::NF_INET_FORWARD as u32, 0, None, "filter"),
            Self::SourceNat => (libc::NF_INET_POST_ROUTING as u32, 100, None, "nat"),
        };
        let hook = Attributes::default().number(1, number).number(2, priority);
        let hook = device.into_iter().fold(hook, |it, name| it.text(3, name));
        chain.nest(4, hook).text(7, kind)
    }
}

fn message(kind: u16, flags: u16, family: u8, resource: u16, body: &Attributes) -> Vec<u8> {
    let length = 20 + body.0.len() as u32;
    [
        &length.to_ne_bytes()[..],
        &kind.to_ne_bytes(),
        &(flags | NLM_F_REQUEST).to_ne_bytes(),
        // No sequence number, and no port.
        &[0; 8],
        &[family, 0],
        &resource.to_be_bytes(),
        &body.0,
    ]
    .concat()
}

/// Netlink attributes. Their numbers are those of the kernel's `nf_tables.h`.
#[derive(Default)]
struct Attributes(Vec<u8>);

impl Attributes {
    fn bytes(mut self, kind: u16, value: &[u8]) -> Self {
        self.0.extend((4 + value.len() as u16).to_ne_bytes());
        self.0.extend(kind.to_ne_bytes());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    fn number(self, kind: u16, value: u32) -> Self {
        self.bytes(kind, &value.to_be_bytes())
    }

    fn text(self, kind: u16, value: &str) -> Self {
        self.bytes(kind, &[value.as_bytes(), &[0]].concat())
    }

    fn nest(self, kind: u16, inner: Self) -> Self {
        self.bytes(kind | libc::NLA_F_NESTED as u16, &inner.0)
    }

    fn value(self, kind: u16, value: &[u8]) -> Self {
        self.nest(kind, Self::default().bytes(1, value))
    }

    fn expression(self, name: &str, data: Self) -> Self {
        self.nest(1, Self::default().text(1, name).nest(2, data))
    }

    fn step(self, step: &Step) -> Self {
        let register = || Self::default().number(1, REGISTER);
        let compare = |how: libc::c_int, value| register().number(2, how as u32).value(3, value);
        let verdict = |code: libc::c_int| {
            let verdict = Self::default().nest(2, Self::default().number(1, code as u32));
            let register = Self::default().number(1, libc::NFT_REG_VERDICT as u32);
            register.nest(2, verdict)
        };
        let device = |index: u32| register().value(2, &index.to_ne_bytes());
        match step {
            &Step::Load(header, offset, length) => {
                let from = register().number(2, header as u32).number(3, offset);
                self.expression("payload", from.number(4, length))
            }
            &Step::Meta(key) => self.expression("meta", register().number(2, key as u32)),
            &Step::Connection(key) => self.expression("ct", register().number(2, key as u32)),
            Step::Mask(bits) => {
                let operands = register().number(2, REGISTER).number(3, bits.len() as u32);
                let operands = operands.value(4, bits).value(5, &vec![0; bits.len()]);
                self.expression("bitwise", operands)
            }
            Step::Is(value) => self.expression("cmp", compare(libc::NFT_CMP_EQ, value)),
            Step::IsNot(value) => self.expression("cmp", compare(libc::NFT_CMP_NEQ, value)),
            Step::Accept => self.expression("immediate", verdict(libc::NF_ACCEPT)),
            Step::Drop => self.expression("immediate", verdict(libc::NF_DROP)),
            &Step::DivertTo(index) => self
                .expression("immediate", device(index))
                .expression("fwd", register()),
            &Step::CopyTo(index) => self
                .expression("immediate", device(index))
                .expression("dup", Self::default().number(2, REGISTER)),
            Step::LimitSegments(size) => {
                // Writes two bytes, at offset 2, of TCP's option 2.
                let place = Self::default().bytes(2, &[2]).number(3, 2).number(4, 2);
                self.expression("immediate", register().value(2, &size.to_be_bytes()))
                    .expression("exthdr", place.number(6, 1).number(7, REGISTER))
            }
            Step::Masquerade => self.expression("masq", Self::default()),
        }
    }
}
