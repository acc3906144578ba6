//! What several protocols need, and none owns.

mod token_bucket;

pub use token_bucket::TokenBucket;
