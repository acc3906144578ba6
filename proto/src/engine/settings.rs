//! The mechanisms' switches and limits, and the profiles that name sets of them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::metric::Metric;
use crate::time::{millis, seconds};

/// Which mechanisms run, and their limits. The default is the `default` profile.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// What paths are compared by.
    pub metric: Metric,
    /// Next hops kept for one destination, 1 to 8.
    pub max_paths: u8,
    /// Keep only paths that share no link.
    pub link_disjoint: bool,
    /// Spread flows over all paths that are nearly as good as the best.
    pub spread: bool,
    /// Check paths end to end while their destination is in use.
    pub keep_alive: bool,
    /// Search the nearest hops first (RFC 3561, 6.4), with the RFC's timeouts.
    pub expanding_ring: bool,
    /// Repeat requests that seem lost, and hold back those that enough neighbours have sent.
    pub adaptive_flood: bool,
    /// Let requests leave routes to their source behind.
    pub reverse_routes: bool,
    /// Let relays answer this node's requests from their own tables.
    pub relay_replies: bool,
    /// Have the destination label primary, node-disjoint and fail-safe paths.
    pub fail_safe: bool,
    /// Copies of one request, with different node lists, that a relay passes on, 1 to 8.
    pub request_copies: u8,
    /// Replies that a destination gives to one request, 1 to 16.
    pub max_replies: u8,
    /// How long a destination gathers copies of a request before it chooses among them.
    #[serde(with = "humantime_serde")]
    pub reply_wait: Duration,
    /// The longest random delay before a request is passed on.
    #[serde(with = "humantime_serde")]
    pub jitter: Duration,
    /// Search for a spare path when a break leaves only one.
    pub preemptive: bool,
    /// Search again, rarely, while the paths in use are poor or have no spare.
    pub improve: bool,
    /// Carry routes in hellos, so that bystanders offer detours and short cuts.
    pub local_update: bool,
    /// Routes that one hello carries, 1 to 4.
    pub routes_per_hello: u8,
    /// The time between hellos while the node takes part in routing.
    #[serde(with = "humantime_serde")]
    pub hello_interval: Duration,
    /// Halve the hello rate after 2 idle intervals, and stop after 8.
    pub adaptive_hellos: bool,
    /// Ask next hops for receipts, and probe when one is overdue.
    pub receipts: bool,
    /// The time between the receipts that this node gives to one busy neighbour.
    #[serde(with = "humantime_serde")]
    pub receipt_interval: Duration,
    /// Keep what was sent, and send it again if its path turns out to be dead.
    pub data_cache: bool,
    /// Also send again the single packets that a receipt shows to be missing.
    pub resend_missing: bool,
    /// The most memory that the data cache holds, in bytes.
    pub cache_bytes: usize,
    /// How long the data cache holds a packet.
    #[serde(with = "humantime_serde")]
    pub cache_age: Duration,
    /// Withdraw as a relay when this host drops the packets that it should forward.
    pub forwarding_check: bool,
    /// Ask the destination which packets arrived, and avoid relays that lose them unexplained.
    pub audit: bool,
    /// Have the destination answer only after `reply_wait`, the best copy first.
    pub destination_waits: bool,
    /// Send requests by GPSR where the destination's position is known.
    pub geographic: bool,
    /// Count links' expected lifetimes and relays' batteries in the cost, and replace a link
    /// before it breaks.
    pub foresight: bool,
    /// The radio's range in metres, until links that break show better.
    pub range_m: f64,
    /// The charge, from 0 to 1, below which the node relays no new routes.
    pub energy_threshold: f64,
    /// Below that charge, relay after all where no other node can.
    pub low_energy_relays: bool,
    /// How long after its last packet a destination counts as in use.
    #[serde(with = "humantime_serde")]
    pub active_timeout: Duration,
    /// The most packets that wait for one destination.
    pub queue_packets: usize,
    /// The most memory that all waiting packets hold, in bytes.
    pub queue_bytes: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Profile::Default.settings()
    }
}

/// A setting that lies outside its range.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{key} must be from {range}")]
pub struct OutOfRange {
    /// The setting's name.
    pub key: &'static str,
    range: String,
}

impl Settings {
    /// Checks that every setting lies in its range.
    pub fn validate(&self) -> Result<(), OutOfRange> {
        fn check<T: PartialOrd + fmt::Debug>(
            key: &'static str,
            value: T,
            least: T,
            most: T,
        ) -> Result<(), OutOfRange> {
            if least <= value && value <= most {
                return Ok(());
            }
            Err(OutOfRange {
                key,
                range: format!("{least:?} to {most:?}"),
            })
        }
        check("max_paths", self.max_paths, 1, 8)?;
        check("request_copies", self.request_copies, 1, 8)?;
        check("max_replies", self.max_replies, 1, 16)?;
        check("reply_wait", self.reply_wait, millis(1), millis(500))?;
        check("jitter", self.jitter, millis(0), millis(100))?;
        check("routes_per_hello", self.routes_per_hello, 1, 4)?;
        check(
            "hello_interval",
            self.hello_interval,
            millis(100),
            seconds(10),
        )?;
        check(
            "receipt_interval",
            self.receipt_interval,
            millis(10),
            millis(250),
        )?;
        check("cache_bytes", self.cache_bytes, 1 << 16, 1 << 26)?;
        check("cache_age", self.cache_age, millis(100), seconds(5))?;
        check(
            "active_timeout",
            self.active_timeout,
            seconds(1),
            seconds(600),
        )?;
        check("range_m", self.range_m, 1.0, 100_000.0)?;
        check("energy_threshold", self.energy_threshold, 0.0, 1.0)?;
        check("queue_packets", self.queue_packets, 1, 65_536)?;
        check("queue_bytes", self.queue_bytes, 1 << 16, 1 << 26)
    }
}

/// A named set of settings. The engine never asks which one it runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Profile {
    /// Everything that measures well.
    #[default]
    Default,
    /// RFC 3561.
    Aodv,
    /// Up to three link-disjoint paths.
    Aomdv,
    /// AOMDV with signal metrics, local update, adaptive hellos and pre-emptive search.
    EnhancedAomdv,
    /// AOMDV with the BER metric and paths that are kept alive.
    AomdvBer,
    /// Node-disjoint and fail-safe paths, labelled by the destination.
    FailSafe,
    /// Requests by position, detours by lifetime, and the data cache.
    Rfta,
    /// The path whose links should last longest, on nodes that have energy to spare.
    ReAodv,
}

impl Profile {
    /// Every profile.
    pub const ALL: &[Self] = &[
        Self::Default,
        Self::Aodv,
        Self::Aomdv,
        Self::EnhancedAomdv,
        Self::AomdvBer,
        Self::FailSafe,
        Self::Rfta,
        Self::ReAodv,
    ];

    /// The name that users write.
    pub fn name(self) -> &'static str {
        match self {
            Self::Default => "default",
            Self::Aodv => "aodv",
            Self::Aomdv => "aomdv",
            Self::EnhancedAomdv => "enhanced-aomdv",
            Self::AomdvBer => "aomdv-ber",
            Self::FailSafe => "fail-safe",
            Self::Rfta => "rfta",
            Self::ReAodv => "re-aodv",
        }
    }

    /// The settings that it stands for.
    pub fn settings(self) -> Settings {
        match self {
            Self::Aodv => Settings {
                metric: Metric::Hops,
                max_paths: 1,
                link_disjoint: false,
                spread: false,
                keep_alive: false,
                expanding_ring: true,
                adaptive_flood: false,
                reverse_routes: true,
                relay_replies: true,
                fail_safe: false,
                request_copies: 1,
                max_replies: 1,
                reply_wait: millis(20),
                jitter: millis(5),
                preemptive: false,
                improve: false,
                local_update: false,
                routes_per_hello: 1,
                hello_interval: seconds(1),
                adaptive_hellos: false,
                receipts: false,
                receipt_interval: millis(40),
                data_cache: false,
                resend_missing: false,
                cache_bytes: 1 << 20,
                cache_age: seconds(1),
                forwarding_check: true,
                audit: false,
                destination_waits: false,
                geographic: false,
                foresight: false,
                range_m: 250.0,
                energy_threshold: 0.0,
                low_energy_relays: false,
                active_timeout: seconds(3),
                queue_packets: 1024,
                queue_bytes: 1 << 20,
            },
            Self::Aomdv => Settings {
                max_paths: 3,
                max_replies: 3,
                link_disjoint: true,
                spread: true,
                keep_alive: true,
                ..Self::Aodv.settings()
            },
            Self::EnhancedAomdv => Settings {
                metric: Metric::LeastRssi,
                local_update: true,
                adaptive_hellos: true,
                preemptive: true,
                ..Self::Aomdv.settings()
            },
            Self::AomdvBer => Settings {
                metric: Metric::Ber,
                audit: true,
                receipts: true,
                relay_replies: false,
                ..Self::Aomdv.settings()
            },
            Self::FailSafe => Settings {
                fail_safe: true,
                link_disjoint: false,
                relay_replies: false,
                request_copies: 4,
                max_paths: 6,
                max_replies: 6,
                ..Self::Aomdv.settings()
            },
            Self::Rfta => Settings {
                metric: Metric::Airtime,
                max_paths: 3,
                keep_alive: true,
                expanding_ring: false,
                reverse_routes: false,
                relay_replies: false,
                geographic: true,
                foresight: true,
                local_update: true,
                receipts: true,
                data_cache: true,
                ..Self::Aodv.settings()
            },
            Self::ReAodv => Settings {
                metric: Metric::Stability,
                max_paths: 3,
                max_replies: 3,
                keep_alive: true,
                expanding_ring: false,
                relay_replies: false,
                destination_waits: true,
                reply_wait: millis(50),
                energy_threshold: 0.15,
                ..Self::Aodv.settings()
            },
            Self::Default => Settings {
                metric: Metric::Airtime,
                geographic: true,
                foresight: true,
                energy_threshold: 0.15,
                low_energy_relays: true,
                link_disjoint: false,
                expanding_ring: false,
                adaptive_flood: true,
                reverse_routes: false,
                relay_replies: false,
                fail_safe: true,
                improve: true,
                audit: true,
                routes_per_hello: 3,
                receipts: true,
                data_cache: true,
                resend_missing: true,
                ..Self::EnhancedAomdv.settings()
            },
        }
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A name that no profile has.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "there is no profile {0:?}; use one of {names}",
    names = Profile::ALL.iter().map(|profile| profile.name()).collect::<Vec<_>>().join(", ")
)]
pub struct UnknownProfile(String);

impl FromStr for Profile {
    type Err = UnknownProfile;

    /// Letter case doesn't matter, nor does `_` for `-`.
    fn from_str(text: &str) -> Result<Self, UnknownProfile> {
        let name = text.trim().to_ascii_lowercase().replace('_', "-");
        let found = Self::ALL.iter().find(|profile| profile.name() == name);
        found
            .copied()
            .ok_or_else(|| UnknownProfile(text.to_owned()))
    }
}
