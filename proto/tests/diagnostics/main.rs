//! Surveys, names and traces on an in-memory network, in simulated time.

mod limits;
mod mesh;
mod names;
mod nodes;
mod topology;
mod trace;

/// `SEEDS=500 cargo test --test team` tries more.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("SEEDS").map_or(5, |count| count.parse().unwrap())
}
