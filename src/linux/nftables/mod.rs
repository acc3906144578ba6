//! nftables tables that belong to this process.
//!
//! An owned table ends with its socket, so not even `kill -9` leaves it behind. Nobody else can
//! change it, and `nft flush ruleset` passes it over.

pub(crate) mod matching;

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_ACK, NLM_F_APPEND, NLM_F_CREATE};
use netlink_sys::protocols::NETLINK_NETFILTER;
use nix::sys::socket::{setsockopt, sockopt};

use super::ip::{octets, v4, v6};
use super::netlink::attributes::Attributes;
use super::netlink::socket::{Socket, outcome, request};
use crate::wire;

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
    /// The same, but so much before the others, or after them.
    EarlyIngress(String, u8),
    LateEgress(String),
    /// Packets for this host, and those that it forwards, in [`Family::Inet`].
    Input,
    Forward,
    /// The first packet of each connection that leaves, in [`Family::Inet`]. It comes just before
    /// the usual place for such chains, and the first to translate a connection is the only one.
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
    /// Inverts these bits of it.
    Flip(Vec<u8>),
    /// Writes it to the IP header: an offset, a length, and the offset of a checksum to correct.
    StoreInHeader(u32, u32, Option<u32>),
    Is(Vec<u8>),
    /// For numbers in network byte order.
    IsAtMost(Vec<u8>),
    IsNot(Vec<u8>),
    Accept,
    Drop,
    /// Sends the frame out of the device with this index instead.
    DivertTo(u32),
    /// Sends a copy out of the device with this index.
    CopyTo(u32),
    SetMark(u32),
    Masquerade,
    /// Translates the source to this address.
    SendAs(IpAddr),
    /// Translates it to itself, so that no later chain can.
    KeepSource(wire::Family),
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
        Ok(Self {
            socket: Socket::open(NETLINK_NETFILTER, None)?,
            family,
            name,
        })
    }

    /// Replaces all that the table holds, in one step. After a failure it is as it was.
    pub fn set(&mut self, chains: &[Chain]) -> io::Result<()> {
        self.submit(self.replacement(TABLE_OWNER, chains))
    }

    /// As [`Self::set`], but from Linux 6.9 on the table stays until [`Self::remove`], by this
    /// process or by a later one.
    pub fn set_lasting(&mut self, chains: &[Chain]) -> io::Result<()> {
        let lasting = self.replacement(TABLE_OWNER | TABLE_PERSIST, chains);
        self.submit(lasting).or_else(|_| self.set(chains))
    }

    /// As [`Self::set`], but on any kernel the table stays until [`Self::remove`]. It has no owner, so
    /// others can remove it too.
    pub fn set_unowned(&mut self, chains: &[Chain]) -> io::Result<()> {
        self.submit(self.replacement(0, chains))
    }

    /// Replaces the rules of chains that exist, in one step. That is quicker than [`Self::set`].
    pub fn set_rules(&mut self, chains: &[Chain]) -> io::Result<()> {
        let each = chains.iter().flat_map(|chain| {
            let flush = self.change(
                libc::NFT_MSG_DELRULE,
                NLM_F_ACK,
                &self.named().text(2, &chain.name),
            );
            std::iter::once(flush).chain(self.rules_of(chain))
        });
        self.submit(each.collect())
    }

    pub fn exists(&mut self) -> bool {
        let question = self.change(libc::NFT_MSG_GETTABLE, NLM_F_ACK, &self.named());
        self.socket.exchange(question, &mut |_| {}).is_ok()
    }

    pub fn remove(&mut self) -> io::Result<()> {
        let removal = self.change(libc::NFT_MSG_DELTABLE, NLM_F_ACK, &self.named());
        match self.submit(vec![removal]) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }

    /// Makes all the changes or none. The first must ask for an acknowledgement.
    fn submit(&mut self, mut batch: Vec<Vec<u8>>) -> io::Result<()> {
        let subsystem = [0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8];
        let bracket = |kind| request(kind as u16, 0, &subsystem);
        batch.insert(0, bracket(libc::NFNL_MSG_BATCH_BEGIN));
        batch.push(bracket(libc::NFNL_MSG_BATCH_END));
        // A batch is one datagram. If a container forbids this, the usual size may still do.
        let bytes: usize = batch.iter().map(Vec::len).sum();
        let _ = setsockopt(&self.socket, sockopt::SndBufForce, &(bytes + 4096));
        self.socket.send(batch)?;

        // The kernel has done the work by now, and reports each failure.
        let mut outcomes = Vec::new();
        while let Ok(replies) = self.socket.receive() {
            outcomes.extend(replies.filter_map(|reply| outcome(&reply)));
        }
        let first_failure = outcomes.into_iter().reduce(Result::and);
        first_failure.unwrap_or_else(|| Err(io::Error::other("nftables gave no answer")))
    }

    fn change(&self, kind: libc::c_int, flags: u16, attributes: &Attributes) -> Vec<u8> {
        let kind = (libc::NFNL_SUBSYS_NFTABLES << 8 | kind) as u16;
        request(
            kind,
            flags,
            &attributes.after(&[self.family as u8, 0, 0, 0]),
        )
    }

    /// In a table, a chain and a rule alike, attribute 1 names the table. All such numbers in this
    /// file are those of the kernel's `nf_tables.h`.
    fn named(&self) -> Attributes {
        Attributes::new().text(1, self.name)
    }

    /// The changes that replace the table by one with these flags and chains.
    fn replacement(&self, flags: u32, chains: &[Chain]) -> Vec<Vec<u8>> {
        let table = self.named().be32(2, flags);
        let mut batch = vec![
            // Made first, so that there is always one to delete.
            self.change(libc::NFT_MSG_NEWTABLE, NLM_F_CREATE | NLM_F_ACK, &table),
            self.change(libc::NFT_MSG_DELTABLE, 0, &self.named()),
            self.change(libc::NFT_MSG_NEWTABLE, NLM_F_CREATE, &table),
        ];
        for chain in chains {
            let head = chain.hook.describe(self.named().text(3, &chain.name));
            batch.push(self.change(libc::NFT_MSG_NEWCHAIN, NLM_F_CREATE, &head));
            batch.extend(self.rules_of(chain));
        }
        batch
    }

    fn rules_of(&self, chain: &Chain) -> impl Iterator<Item = Vec<u8>> {
        chain.rules.iter().map(|steps| {
            let expressions = steps.iter().fold(Attributes::new(), Attributes::step);
            let rule = self.named().text(2, &chain.name).nested(4, expressions);
            self.change(libc::NFT_MSG_NEWRULE, NLM_F_CREATE | NLM_F_APPEND, &rule)
        })
    }
}

impl Hook {
    /// Adds the hook's number, priority and device, and the chain's type.
    fn describe(&self, chain: Attributes) -> Attributes {
        let (number, priority, device, kind) = match self {
            Self::Ingress(device) => (0, 0, Some(device), "filter"),
            Self::Egress(device) => (1, 0, Some(device), "filter"),
            Self::EarlyIngress(device, lead) => {
                (0, (-i32::from(*lead)) as u32, Some(device), "filter")
            }
            Self::LateEgress(device) => (1, 10, Some(device), "filter"),
            Self::Input => (libc::NF_INET_LOCAL_IN as u32, 0, None, "filter"),
            Self::Forward => (libc::NF_INET_FORWARD as u32, 0, None, "filter"),
            Self::SourceNat => (libc::NF_INET_POST_ROUTING as u32, 99, None, "nat"),
        };
        let hook = Attributes::new().be32(1, number).be32(2, priority);
        let hook = device.into_iter().fold(hook, |it, name| it.text(3, name));
        chain.nested(4, hook).text(7, kind)
    }
}

/// The encoding of rules.
impl Attributes {
    fn value(self, kind: u16, value: &[u8]) -> Self {
        self.nested(kind, Self::new().bytes(1, value))
    }

    fn expression(self, name: &str, data: Self) -> Self {
        self.nested(1, Self::new().text(1, name).nested(2, data))
    }

    /// To the address in the register.
    fn source_nat(self, family: wire::Family) -> Self {
        let family = match family {
            wire::Family::V4 => libc::NFPROTO_IPV4,
            wire::Family::V6 => libc::NFPROTO_IPV6,
        };
        let how = Self::new().be32(1, libc::NFT_NAT_SNAT as u32);
        self.expression("nat", how.be32(2, family as u32).be32(3, REGISTER))
    }

    fn step(self, step: &Step) -> Self {
        let register = || Self::new().be32(1, REGISTER);
        let compare = |how: libc::c_int, value| register().be32(2, how as u32).value(3, value);
        let verdict = |code: libc::c_int| {
            let verdict = Self::new().nested(2, Self::new().be32(1, code as u32));
            let register = Self::new().be32(1, libc::NFT_REG_VERDICT as u32);
            register.nested(2, verdict)
        };
        let and_xor = |mask: &[u8], flipped: &[u8]| {
            let operands = register().be32(2, REGISTER).be32(3, mask.len() as u32);
            operands.value(4, mask).value(5, flipped)
        };
        let device = |index: u32| register().value(2, &index.to_ne_bytes());
        match step {
            &Step::Load(header, offset, length) => {
                let from = register().be32(2, header as u32).be32(3, offset);
                self.expression("payload", from.be32(4, length))
            }
            &Step::Meta(key) => self.expression("meta", register().be32(2, key as u32)),
            &Step::Connection(key) => self.expression("ct", register().be32(2, key as u32)),
            Step::Mask(bits) => self.expression("bitwise", and_xor(bits, &vec![0; bits.len()])),
            Step::Flip(bits) => self.expression("bitwise", and_xor(&vec![0xff; bits.len()], bits)),
            &Step::StoreInHeader(offset, length, checksum) => {
                let place = Self::new().be32(2, Header::Network as u32).be32(3, offset);
                let how = place.be32(4, length).be32(5, REGISTER);
                let how = checksum.into_iter().fold(how, |how, at| {
                    how.be32(6, libc::NFT_PAYLOAD_CSUM_INET as u32).be32(7, at)
                });
                self.expression("payload", how)
            }
            Step::IsAtMost(value) => self.expression("cmp", compare(libc::NFT_CMP_LTE, value)),
            Step::Is(value) => self.expression("cmp", compare(libc::NFT_CMP_EQ, value)),
            Step::IsNot(value) => self.expression("cmp", compare(libc::NFT_CMP_NEQ, value)),
            Step::Accept => self.expression("immediate", verdict(libc::NF_ACCEPT)),
            Step::Drop => self.expression("immediate", verdict(libc::NF_DROP)),
            &Step::DivertTo(index) => self
                .expression("immediate", device(index))
                .expression("fwd", register()),
            &Step::CopyTo(index) => self
                .expression("immediate", device(index))
                .expression("dup", Self::new().be32(2, REGISTER)),
            Step::LimitSegments(size) => {
                // Writes two bytes, at offset 2, of TCP's option 2.
                let place = Self::new().bytes(2, &[2]).be32(3, 2).be32(4, 2);
                self.expression("immediate", register().value(2, &size.to_be_bytes()))
                    .expression("exthdr", place.be32(6, 1).be32(7, REGISTER))
            }
            &Step::SendAs(address) => self
                .expression("immediate", register().value(2, &octets(address)))
                .source_nat(wire::Family::of(address)),
            &Step::KeepSource(family) => {
                let (at, length) = match family {
                    wire::Family::V4 => (v4::SOURCE_AT, 4),
                    wire::Family::V6 => (v6::SOURCE_AT, 16),
                };
                self.step(&Step::Load(Header::Network, at, length))
                    .source_nat(family)
            }
            &Step::SetMark(mark) => self
                .expression("immediate", register().value(2, &mark.to_ne_bytes()))
                .expression(
                    "meta",
                    Self::new()
                        .be32(2, libc::NFT_META_MARK as u32)
                        .be32(3, REGISTER),
                ),
            Step::Masquerade => self.expression("masq", Self::new()),
        }
    }
}
