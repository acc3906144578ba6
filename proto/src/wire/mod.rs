//! Bytes to messages and back. `docs/reference/wire.md` gives the formats.

mod announcement;
pub(crate) mod bytes;
mod decode;
pub mod diagnostics;
mod encode;
mod family;
mod label;
mod message;
pub mod multicast;
mod name;
#[cfg(test)]
mod tests;

pub use announcement::{Announcement, Bulletin, Item};
pub use decode::Malformed;
pub use family::Family;
pub use family::PerFamily;
pub use label::{Label, Rank, SeqNo};
pub use message::*;
pub use name::{BadName, DOMAIN, Name};

/// The UDP port of RFC 3561.
pub const PORT: u16 = 654;

/// Whether `bytes` are a whole message of any kind but authentication's own.
pub fn is_message(bytes: &[u8], family: Family) -> bool {
    Frame::decode(bytes, family).is_ok()
        || Bulletin::decode(bytes, family).is_ok()
        || multicast::Message::decode(bytes).is_ok()
        || diagnostics::Message::decode(bytes, family).is_ok()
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
    pub const FIRST_MANDATORY: u8 = 128;
}

mod flag {
    pub const GRATUITOUS: u8 = 0x20;
    pub const DESTINATION_ONLY: u8 = 0x10;
    pub const UNKNOWN_SEQUENCE: u8 = 0x08;
    pub const ACK_REQUIRED: u8 = 0x40;
    pub const NO_DELETE: u8 = 0x80;

    pub const WANTS_RECEIPTS: u8 = 0x01;
    pub const LEAVING: u8 = 0x02;
    pub const BROADCAST: u8 = 0x04;

    pub const INEXACT: u8 = 0x01;
    pub const FORWARDING: u8 = 0x01;
    pub const ASIDE: u8 = 0x01;
    pub const SILENT: u8 = 0x01;
    pub const BLAMED: u8 = 0x02;
    pub const DOUBTFUL: u8 = 0x04;
    pub const CALLING: u8 = 0x02;
    pub const LAST_RESORT: u8 = 0x01;
    pub const CONGESTED: u8 = 0x02;
    pub const OUTLOOK: u8 = 0x04;
}

/// What one degree and one metre a second are on the wire.
const DEGREE: f64 = 1e7;
const METRE_A_SECOND: f64 = 50.0;
