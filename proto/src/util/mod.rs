//! What several protocols need, and none owns.

mod backoff;
mod bounded_map;
mod decay;
mod replay_window;
mod timers;
mod token_bucket;

pub use backoff::Backoff;
pub use bounded_map::BoundedMap;
pub use decay::{DecayingSum, Rate};
pub use replay_window::ReplayWindow;
pub use timers::Timers;
pub use token_bucket::{RateLimit, TokenBucket};
