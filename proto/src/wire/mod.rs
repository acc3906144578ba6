//! Bytes to messages and back. `docs/reference/wire.md` gives the formats.

mod announcement;
mod bytes;
pub mod closed;
pub mod diagnostics;
mod family;
mod fields;
mod frame;
mod guest;
mod label;
mod message;
pub mod multicast;
mod name;
#[cfg(test)]
mod tests;
mod update;

pub use announcement::{Announcement, Bulletin, Item};
pub use bytes::Malformed;
pub use family::{Family, PerFamily};
pub use guest::Guest;
pub use label::{Label, Rank, SeqNo};
pub use message::*;
pub use name::{BadName, DOMAIN, GUEST_SUFFIX, Name};
pub use update::{Update, Want};

/// The UDP port of RFC 3561.
pub const PORT: u16 = 654;

/// Whether `bytes` are a whole message of any kind but authentication's own.
pub fn is_message(bytes: &[u8], family: Family) -> bool {
    Frame::decode(bytes, family).is_ok()
        || Bulletin::decode(bytes, family).is_ok()
        || multicast::Message::decode(bytes).is_ok()
        || diagnostics::Message::decode(bytes, family).is_ok()
}

pub fn is_request(bytes: &[u8]) -> bool {
    bytes.first() == Some(&kind::REQUEST)
}

/// Message types. Those from 64 are manetd's.
mod kind {
    pub const REQUEST: u8 = 1;
    pub const REPLY: u8 = 2;
    pub const ERROR: u8 = 3;
    pub const REPLY_ACK: u8 = 4;
    pub const PROBE: u8 = 64;
    pub const RECEIPT: u8 = 65;
    pub const CHECK: u8 = 66;
    pub const ANNOUNCEMENTS: u8 = 67;
    pub const INQUIRY: u8 = 68;
}

/// Extension types: all below 128, so that other implementations skip them (RFC 3561, 9).
mod extension {
    pub const SENDER: u8 = 64;
    pub const NODE: u8 = 65;
    pub const OFFER: u8 = 66;
    pub const ADVERT: u8 = 67;
    pub const TRAIL: u8 = 68;
    pub const AVOID: u8 = 69;
    pub const ANSWER: u8 = 70;
    pub const HEARD: u8 = 71;
    pub const RESEND: u8 = 72;
    pub const ACKNOWLEDGED: u8 = 73;
    pub const ECHO: u8 = 74;
    pub const POSITION: u8 = 75;
    pub const CHARGE: u8 = 76;
    pub const LOCATED: u8 = 77;
    pub const HEADING: u8 = 78;
    pub const AUDIT: u8 = 79;
    pub const VERDICT: u8 = 80;
    pub const PADDING: u8 = 81;
    pub const ADDRESSEE: u8 = 82;
    pub const RATE: u8 = 83;
    pub const SHAREABLE: u8 = 84;
    pub const WANT: u8 = 89;
    pub const ROUTE: u8 = 90;
    pub const LEAD: u8 = 92;
    pub const FIRST_MANDATORY: u8 = 128;
}
