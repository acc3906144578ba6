//! The netlink client that routing, nl80211 and nftables all use.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use netlink_packet_core::{
    Emitable, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NetlinkHeader,
};
use socket2::SockRef;

/// The kernel cuts dumps into datagrams no longer than this.
const DATAGRAM_BYTES: usize = 32 << 10;

/// A message from the kernel.
pub(crate) type Message<'a> = NetlinkBuffer<&'a [u8]>;

#[derive(Debug)]
pub(crate) struct Socket {
    pub(super) raw: netlink_sys::Socket,
    /// It names this socket in the notifications that its requests cause.
    pub(super) port: u32,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Socket {
    /// With no `timeout`, reading never waits. Routing and nftables need none, because the kernel
    /// has answered them by the time that a request is sent.
    pub fn open(protocol: isize, timeout: Option<Duration>) -> io::Result<Self> {
        let mut raw = netlink_sys::Socket::new(protocol)?;
        let port = raw.bind_auto()?.port_number();
        raw.set_non_blocking(timeout.is_none())?;
        SockRef::from(&raw).set_read_timeout(timeout)?;
        Ok(Self {
            raw,
            port,
            sequence: 0,
            buffer: Vec::with_capacity(DATAGRAM_BYTES),
        })
    }

    /// Sends the requests in one datagram, under a new sequence number.
    pub fn send(&mut self, mut requests: Vec<Vec<u8>>) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        for request in &mut requests {
            NetlinkBuffer::new(request).set_sequence_number(self.sequence);
        }
        self.raw.send(&requests.concat(), 0).map(drop)
    }

    /// The messages of the next datagram.
    pub fn receive(&mut self) -> io::Result<impl Iterator<Item = Message<'_>>> {
        self.buffer.clear();
        self.raw.recv(&mut self.buffer, 0)?;
        Ok(messages(&self.buffer))
    }

    /// Sends a dump request, or one that asks for an acknowledgement, and hands `each` the payload
    /// of every reply. Returns the union of their flags.
    pub fn exchange(&mut self, request: Vec<u8>, each: &mut dyn FnMut(&[u8])) -> io::Result<u16> {
        self.send(vec![request])?;
        let (sequence, mut flags) = (self.sequence, 0);
        loop {
            let replies = match self.receive() {
                // Thawing after a suspend interrupts a read that has a timeout.
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                other => other?,
            };
            let replies = replies.inspect(|reply| flags |= reply.flags());
            if let Some(outcome) = collect(replies, sequence, each) {
                return outcome.map(|()| flags);
            }
        }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.raw.as_fd()
    }
}

/// A message to the kernel, which [`Socket::send`] will number.
pub(crate) fn request(kind: u16, flags: u16, payload: &[u8]) -> Vec<u8> {
    let mut header = NetlinkHeader::default();
    header.length = (header.buffer_len() + payload.len()) as u32;
    (header.message_type, header.flags) = (kind, flags | NLM_F_REQUEST);
    [&emit(&header), payload].concat()
}

pub(super) fn emit(value: &impl Emitable) -> Vec<u8> {
    let mut bytes = vec![0; value.buffer_len()];
    value.emit(&mut bytes);
    bytes
}

/// How a request went, if this message ends the replies to it.
pub(crate) fn outcome(message: &Message) -> Option<io::Result<()>> {
    let code = message.payload().first_chunk().copied();
    matches!(message.message_type(), NLMSG_DONE | NLMSG_ERROR).then(|| {
        match code.map(i32::from_ne_bytes) {
            Some(code @ ..0) => Err(io::Error::from_raw_os_error(code.saturating_neg())),
            _ => Ok(()),
        }
    })
}

fn messages(mut rest: &[u8]) -> impl Iterator<Item = Message<'_>> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(rest).ok()?;
        let next = (message.length() as usize).next_multiple_of(4);
        rest = rest.get(next..).unwrap_or_default();
        Some(message)
    })
}

/// Hands over the replies to request `sequence`, and returns its outcome if they were the last.
fn collect<'a>(
    replies: impl Iterator<Item = Message<'a>>,
    sequence: u32,
    each: &mut dyn FnMut(&[u8]),
) -> Option<io::Result<()>> {
    for reply in replies.filter(|it| it.sequence_number() == sequence) {
        match outcome(&reply) {
            None => each(reply.payload()),
            end => return end,
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::super::attributes::{Attributes, View};
    use super::*;

    fn message(kind: u16, sequence: u32, payload: &[u8]) -> Vec<u8> {
        let mut bytes = request(kind, 0, payload);
        NetlinkBuffer::new(&mut bytes).set_sequence_number(sequence);
        bytes
    }

    /// The payloads of a datagram's replies to request 7, and the outcome if they were the last.
    fn read(datagram: &[u8]) -> (Vec<Vec<u8>>, Option<io::Result<()>>) {
        let mut payloads = Vec::new();
        let outcome = collect(messages(datagram), 7, &mut |it| payloads.push(it.to_vec()));
        (payloads, outcome)
    }

    #[test]
    fn a_dump_skips_late_answers_to_an_earlier_request_and_can_end_in_an_error() {
        let first = [
            message(30, 6, b"late"),
            message(NLMSG_DONE, 6, &[0; 4]),
            message(30, 7, b"ours"),
        ];
        let (payloads, outcome) = read(&first.concat());
        assert!(payloads == [b"ours"] && outcome.is_none());
        let end = message(NLMSG_DONE, 7, &(-libc::EOPNOTSUPP).to_ne_bytes());
        let error = read(&end).1.unwrap().unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::EOPNOTSUPP));
    }

    #[test]
    fn a_reply_cut_short_or_with_any_byte_changed_is_survived() {
        let inner = Attributes::new().u32(2, 5).flag(3);
        let whole = message(30, 7, &Attributes::new().nested(1, inner).0);
        let number = |datagram: &[u8]| View(read(datagram).0.first()?).nested(1).u32(2);
        assert_eq!(number(&whole), Some(5));
        for at in 0..whole.len() {
            assert_eq!(number(&whole[..at]), None);
            for byte in 0..=u8::MAX {
                let mut changed = whole.clone();
                changed[at] = byte;
                number(&changed);
            }
        }
    }
}
