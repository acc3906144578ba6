//! Generic netlink, with attributes read on demand.
//!
//! A station dump may be read fifty times a second for six of its hundred attributes, and drivers
//! fill the rest in many ways. So nothing is decoded until it is asked for, and an attribute of the
//! wrong size reads as absent.

use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use socket2::{Domain, Protocol, Socket, Type};

const HEADER: usize = 16;
const FAMILY_HEADER: usize = 4;
/// The kernel fills no datagram of a dump beyond this.
const DATAGRAM: usize = 32 * 1024;
/// The most messages kept from one dump.
const MAX_REPLIES: usize = 2048;
const ANSWER_WITHIN: Duration = Duration::from_secs(5);

const CTRL_CMD_GETFAMILY: u8 = libc::CTRL_CMD_GETFAMILY as u8;

/// Attributes being written.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes(Vec<u8>);

impl Attributes {
    /// No attributes yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds an attribute, of less than 64 KiB.
    pub fn bytes(mut self, kind: u16, value: &[u8]) -> Self {
        self.0.extend((4 + value.len() as u16).to_ne_bytes());
        self.0.extend(kind.to_ne_bytes());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    /// Adds a 32-bit number.
    pub fn u32(self, kind: u16, value: u32) -> Self {
        self.bytes(kind, &value.to_ne_bytes())
    }

    /// Adds an attribute with no value.
    pub fn flag(self, kind: u16) -> Self {
        self.bytes(kind, &[])
    }

    /// Adds a string.
    pub fn text(self, kind: u16, value: &str) -> Self {
        self.bytes(kind, &[value.as_bytes(), &[0]].concat())
    }

    /// Adds attributes within an attribute.
    pub fn nested(self, kind: u16, inner: Self) -> Self {
        self.bytes(kind | libc::NLA_F_NESTED as u16, &inner.0)
    }

    /// Reads them back.
    pub fn view(&self) -> View<'_> {
        View(&self.0)
    }
}

/// Attributes being read.
#[derive(Clone, Copy, Debug, Default)]
pub struct View<'a>(pub &'a [u8]);

impl<'a> View<'a> {
    /// Each kind and value, up to the first that is malformed.
    pub fn iter(self) -> impl Iterator<Item = (u16, &'a [u8])> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let &[a, b, c, d] = rest.first_chunk()?;
            let length = usize::from(u16::from_ne_bytes([a, b]));
            let value = rest.get(4..length)?;
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            let kind = u16::from_ne_bytes([c, d]) & libc::NLA_TYPE_MASK as u16;
            Some((kind, value))
        })
    }

    /// The value of the first attribute of this kind.
    pub fn bytes(self, kind: u16) -> Option<&'a [u8]> {
        self.iter().find(|each| each.0 == kind).map(|each| each.1)
    }

    /// A value of exactly `N` bytes.
    pub fn array<const N: usize>(self, kind: u16) -> Option<[u8; N]> {
        self.bytes(kind)?.try_into().ok()
    }

    /// A 16-bit number.
    pub fn u16(self, kind: u16) -> Option<u16> {
        self.array(kind).map(u16::from_ne_bytes)
    }

    /// A 32-bit number.
    pub fn u32(self, kind: u16) -> Option<u32> {
        self.array(kind).map(u32::from_ne_bytes)
    }

    /// Whether there is an attribute of this kind.
    pub fn has(self, kind: u16) -> bool {
        self.bytes(kind).is_some()
    }

    /// A string.
    pub fn text(self, kind: u16) -> Option<&'a str> {
        let text = self.bytes(kind)?.split(|&byte| byte == 0).next()?;
        std::str::from_utf8(text).ok()
    }

    /// The attributes within an attribute; none if it is absent.
    pub fn nested(self, kind: u16) -> Self {
        Self(self.bytes(kind).unwrap_or_default())
    }

    /// The members of a list, each with attributes of its own.
    pub fn members(self) -> impl Iterator<Item = Self> {
        self.iter().map(|(_, value)| Self(value))
    }
}

/// Whether a command is about one object or all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// A plain request.
    One,
    /// A dump.
    All,
}

/// Something that answers commands: the kernel, or a made-up driver in a test.
pub trait Answers {
    /// Sends a command and returns the attributes of each reply.
    fn ask(&mut self, command: u8, scope: Scope, with: Attributes) -> io::Result<Vec<Attributes>>;
}

/// A socket that talks to one generic netlink family. It blocks.
#[derive(Debug)]
pub struct Family {
    socket: Socket,
    id: u16,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Family {
    /// Fails with `NotFound` if the kernel has no such family.
    pub fn open(name: &str) -> io::Result<Self> {
        let protocol = Protocol::from(libc::NETLINK_GENERIC);
        let socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, Some(protocol))?;
        socket.set_read_timeout(Some(ANSWER_WITHIN))?;
        let mut family = Self {
            socket,
            id: libc::GENL_ID_CTRL as u16,
            sequence: 0,
            buffer: vec![0; DATAGRAM],
        };
        let named = Attributes::new().text(libc::CTRL_ATTR_FAMILY_NAME as u16, name);
        let replies = family.ask(CTRL_CMD_GETFAMILY, Scope::One, named)?;
        let id = |reply: &Attributes| reply.view().u16(libc::CTRL_ATTR_FAMILY_ID as u16);
        family.id = replies.iter().find_map(id).ok_or(io::ErrorKind::NotFound)?;
        Ok(family)
    }

    /// Sends a command. Only a failure is answered.
    pub fn tell(&mut self, command: u8, with: &Attributes) -> io::Result<()> {
        self.send(command, 0, with)
    }

    /// Waits for a message of the family that nobody asked for, and returns it with its command.
    /// Answers to [`Family::tell`] give `None`.
    pub fn listen(&mut self) -> io::Result<Option<(u8, View<'_>)>> {
        let length = (&self.socket).read(&mut self.buffer)?;
        let message = messages(&self.buffer[..length]).find(|message| message.kind == self.id);
        Ok(message.and_then(|message| {
            let attributes = message.body.get(FAMILY_HEADER..)?;
            Some((message.body[0], View(attributes)))
        }))
    }

    fn send(&mut self, command: u8, flags: i32, with: &Attributes) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let length = HEADER + FAMILY_HEADER + with.0.len();
        let mut message = Vec::with_capacity(length);
        message.extend((length as u32).to_ne_bytes());
        message.extend(self.id.to_ne_bytes());
        message.extend(((flags | libc::NLM_F_REQUEST) as u16).to_ne_bytes());
        message.extend(self.sequence.to_ne_bytes());
        message.extend([0, 0, 0, 0, command, 1, 0, 0]);
        message.extend(&with.0);
        self.socket.send(&message).map(drop)
    }
}

impl AsFd for Family {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Answers for Family {
    fn ask(&mut self, command: u8, scope: Scope, with: Attributes) -> io::Result<Vec<Attributes>> {
        let flags = match scope {
            Scope::One => libc::NLM_F_ACK,
            Scope::All => libc::NLM_F_DUMP,
        };
        self.send(command, flags, &with)?;
        let mut replies = Vec::new();
        loop {
            let length = match (&self.socket).read(&mut self.buffer) {
                // Thawing after a suspend interrupts a read that has a timeout.
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                other => other?,
            };
            if collect(&self.buffer[..length], self.sequence, &mut replies)? {
                return Ok(replies);
            }
        }
    }
}

struct Message<'a> {
    kind: u16,
    sequence: u32,
    body: &'a [u8],
}

fn messages(mut rest: &[u8]) -> impl Iterator<Item = Message<'_>> {
    std::iter::from_fn(move || {
        let &[a, b, c, d, e, f, _, _, g, h, i, j, ..] = rest.first_chunk::<HEADER>()?;
        let length = u32::from_ne_bytes([a, b, c, d]) as usize;
        let body = rest.get(HEADER..length)?;
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(Message {
            kind: u16::from_ne_bytes([e, f]),
            sequence: u32::from_ne_bytes([g, h, i, j]),
            body,
        })
    })
}

/// Adds a datagram's replies to request `sequence`, and says whether they were the last.
fn collect(datagram: &[u8], sequence: u32, replies: &mut Vec<Attributes>) -> io::Result<bool> {
    for message in messages(datagram).filter(|message| message.sequence == sequence) {
        if let libc::NLMSG_ERROR | libc::NLMSG_DONE = i32::from(message.kind) {
            let code = message.body.first_chunk().copied().map(i32::from_ne_bytes);
            return match code.unwrap_or(0) {
                0.. => Ok(true),
                code => Err(io::Error::from_raw_os_error(code.saturating_neg())),
            };
        }
        if let Some(attributes) = message.body.get(FAMILY_HEADER..)
            && replies.len() < MAX_REPLIES
        {
            replies.push(Attributes(attributes.to_vec()));
        }
    }
    Ok(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(kind: i32, sequence: u32, body: &[u8]) -> Vec<u8> {
        let length = (HEADER + body.len()) as u32;
        let kind = (kind as u16).to_ne_bytes();
        let (length, sequence) = (length.to_ne_bytes(), sequence.to_ne_bytes());
        [&length[..], &kind, &[0; 2], &sequence, &[0; 4], body].concat()
    }

    #[test]
    #[cfg(target_endian = "little")]
    fn attributes_are_padded_and_nested_as_the_kernel_has_them() {
        let inner = Attributes::new().bytes(7, &[0xce]);
        let written = Attributes::new().text(4, "ab").nested(21, inner);
        let bytes = *b"\x07\0\x04\0ab\0\0\x0c\0\x15\x80\x05\0\x07\0\xce\0\0\0";
        assert_eq!(written.0, bytes);
        assert_eq!(View(&bytes).text(4), Some("ab"));
        assert_eq!(View(&bytes).nested(21).array(7), Some([0xce]));
        assert_eq!(View(&bytes).nested(21).u32(7), None);
    }

    #[test]
    fn a_dump_skips_late_answers_to_an_earlier_request_and_can_end_in_an_error() {
        let reply = |n| [&[0; 4], &Attributes::new().u32(1, n).0[..]].concat();
        let mut replies = Vec::new();
        let first = [
            message(30, 6, &reply(1)),
            message(libc::NLMSG_DONE, 6, &[0; 4]),
            message(30, 7, &reply(2)),
        ];
        assert!(!collect(&first.concat(), 7, &mut replies).unwrap());
        assert_eq!(replies, [Attributes::new().u32(1, 2)]);
        let end = message(libc::NLMSG_DONE, 7, &(-libc::EOPNOTSUPP).to_ne_bytes());
        let error = collect(&end, 7, &mut replies).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::EOPNOTSUPP));
    }

    #[test]
    fn a_reply_cut_short_or_with_any_byte_changed_is_survived() {
        let inner = Attributes::new().u32(2, 5).flag(3);
        let body = [&[0; 4], &Attributes::new().nested(1, inner).0[..]].concat();
        let whole = message(30, 1, &body);
        let read = |datagram: &[u8]| {
            let mut replies = Vec::new();
            collect(datagram, 1, &mut replies).ok()?;
            replies.first()?.view().nested(1).u32(2)
        };
        assert_eq!(read(&whole), Some(5));
        for at in 0..whole.len() {
            assert_eq!(read(&whole[..at]), None);
            for byte in 0..=u8::MAX {
                let mut changed = whole.clone();
                changed[at] = byte;
                read(&changed);
            }
        }
    }
}
