//! What several protocols need, and none owns.

mod backoff;
mod bounded_map;
mod replay_window;
mod token_bucket;

pub use backoff::Backoff;
pub use bounded_map::BoundedMap;
pub use replay_window::ReplayWindow;
pub use token_bucket::TokenBucket;
