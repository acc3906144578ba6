//! Generic netlink, which nl80211 is spoken over.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP};
use netlink_sys::protocols::NETLINK_GENERIC;

pub use super::attributes::{Attributes, Kind, View};
use super::socket::{Socket, request};

/// The command, the family's version, and two reserved bytes.
const HEADER_BYTES: usize = 4;
/// The most messages kept from one dump.
const MAX_REPLIES: usize = 2048;
const ANSWER_WITHIN: Duration = Duration::from_secs(5);

/// Whether a command is about one object or all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// A plain request.
    One,
    /// A dump.
    All,
}

/// A socket that talks to one generic netlink family. It blocks.
#[derive(Debug)]
pub struct Family {
    socket: Socket,
    id: u16,
}

impl Family {
    /// Fails with `NotFound` if the kernel has no such family.
    pub fn open(name: &str) -> io::Result<Self> {
        Self::find(name, Some(ANSWER_WITHIN)).map(|(family, _)| family)
    }

    /// One that gets the events of a `group` from [`Family::listen`], and never waits.
    pub fn subscribe(name: &str, group: &str) -> io::Result<Self> {
        let (family, about) = Self::find(name, None)?;
        let groups = about.view().nested(libc::CTRL_ATTR_MCAST_GROUPS as u16);
        let is_named = |it: &View| it.text(libc::CTRL_ATTR_MCAST_GRP_NAME as u16) == Some(group);
        let number = groups.members().find(is_named);
        let number = number.and_then(|it| it.u32(libc::CTRL_ATTR_MCAST_GRP_ID as u16));
        (family.socket.raw).add_membership(number.ok_or(io::ErrorKind::NotFound)?)?;
        Ok(family)
    }

    fn find(name: &str, timeout: Option<Duration>) -> io::Result<(Self, Attributes)> {
        let socket = Socket::open(NETLINK_GENERIC, timeout)?;
        let id = libc::GENL_ID_CTRL as u16;
        let mut family = Self { socket, id };
        let named = Attributes::new().text(libc::CTRL_ATTR_FAMILY_NAME as u16, name);
        let mut replies = family.ask(libc::CTRL_CMD_GETFAMILY as u8, Scope::One, named)?;
        let about = replies.pop().unwrap_or_default();
        let id = about.view().u16(libc::CTRL_ATTR_FAMILY_ID as u16);
        family.id = id.ok_or(io::ErrorKind::NotFound)?;
        Ok((family, about))
    }

    /// Sends a command and returns the attributes of each reply.
    pub fn ask(
        &mut self,
        command: u8,
        scope: Scope,
        with: Attributes,
    ) -> io::Result<Vec<Attributes>> {
        let flags = match scope {
            Scope::One => NLM_F_ACK,
            Scope::All => NLM_F_DUMP,
        };
        let (request, mut replies) = (self.request(command, flags, &with), Vec::new());
        self.socket.exchange(request, &mut |payload| {
            let attributes = payload
                .get(HEADER_BYTES..)
                .filter(|_| replies.len() < MAX_REPLIES);
            replies.extend(attributes.map(|it| Attributes(it.to_vec())));
        })?;
        Ok(replies)
    }

    /// Sends a command. Only a failure is answered.
    pub fn tell(&mut self, command: u8, with: &Attributes) -> io::Result<()> {
        self.socket.send(vec![self.request(command, 0, with)])
    }

    /// Waits for a message of the family that nobody asked for, and returns it with its command.
    /// Answers to [`Family::tell`] give `None`.
    pub fn listen(&mut self) -> io::Result<Option<(u8, View<'_>)>> {
        let message = self
            .socket
            .receive()?
            .find(|it| it.message_type() == self.id);
        let parts = message.and_then(|it| it.payload().split_first_chunk::<HEADER_BYTES>());
        Ok(parts.map(|(&[command, ..], attributes)| (command, View(attributes))))
    }

    fn request(&self, command: u8, flags: u16, with: &Attributes) -> Vec<u8> {
        request(self.id, flags, &with.after(&[command, 1, 0, 0]))
    }
}

impl AsFd for Family {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
