//! A closed mesh, with no I/O and no clock. `docs/reference/closed.md` is the specification.
//!
//! | File | Job |
//! |---|---|
//! | `credentials` | An authority, and the identities and revocations that it signs |
//! | `membership` | Whom this node takes for a member, and spreading revocations |
//! | `handshake` | Noise, by which two nodes prove who they are |
//! | `gate`, `session` | Encrypting control messages between neighbours |
//! | `tunnels` | Keeping WireGuard's peers, for data from end to end |

mod credentials;
mod gate;
mod handshake;
mod membership;
mod session;
pub mod tunnels;

pub use self::credentials::{Authority, Identity, Trust, new_secret, public_key};
pub use self::gate::Gate;
pub use self::membership::{MOST_REVOCATIONS, Membership, Report, Unwelcome};
