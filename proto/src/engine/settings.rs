//! The mechanisms' switches and limits, and the profiles that name sets of them.

use std::fmt::{self, Debug};
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::metric::Metric;
use crate::time::{millis, seconds};

/// Makes [`Settings`] from a table of each setting's type, its value under RFC 3561, and its range.
macro_rules! settings {
    ($($(#[$attribute:meta])* $key:ident: $type:ty = $aodv:expr $(, from $min:expr, to $max:expr)?;)+) => {
        /// Which mechanisms run, and their limits. The default is the `default` profile.
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        #[non_exhaustive]
        pub struct Settings {
            $($(#[$attribute])* pub $key: $type,)+
        }

        impl Settings {
            const AODV: Self = Self { $($key: $aodv,)+ };

            /// Checks that every setting lies in its range.
            pub fn validate(&self) -> Result<(), OutOfRange> {
                $($(check(stringify!($key), self.$key, $min, $max)?;)?)+
                Ok(())
            }
        }
    };
}

settings! {
    /// What paths are compared by.
    metric: Metric = Metric::Hops;
    /// Next hops kept for one destination, 1 to 8.
    max_paths: u8 = 1, from 1, to 8;
    /// Keep only paths that share no link.
    link_disjoint: bool = false;
    /// Spread flows over all paths that are nearly as good as the best.
    spread: bool = false;
    /// Check paths end to end while their destination is in use.
    keep_alive: bool = false;
    /// Search the nearest hops first (RFC 3561, 6.4), with the RFC's timeouts.
    expanding_ring: bool = true;
    /// Repeat requests that seem lost, and hold back those that enough neighbours have sent.
    adaptive_flood: bool = false;
    /// While many search at once, merge the searches, and have each destination answer all nodes.
    shared_search: bool = false;
    /// Let requests leave routes to their source behind.
    reverse_routes: bool = true;
    /// Let relays answer this node's requests from their own tables.
    relay_replies: bool = true;
    /// Have the destination label primary, node-disjoint and fail-safe paths.
    fail_safe: bool = false;
    /// Copies of one request, with different node lists, that a relay passes on, 1 to 8.
    request_copies: u8 = 1, from 1, to 8;
    /// Replies that a destination gives to one request, 1 to 16.
    max_replies: u8 = 1, from 1, to 16;
    /// How long a destination gathers copies of a request before it chooses among them.
    #[serde(with = "humantime_serde")]
    reply_wait: Duration = millis(20), from millis(1), to millis(500);
    /// The longest random delay before a request is passed on.
    #[serde(with = "humantime_serde")]
    jitter: Duration = millis(5), from millis(0), to millis(100);
    /// Search for a spare path when a break leaves only one.
    preemptive: bool = false;
    /// Search again, rarely, while the paths in use are poor or have no spare.
    improve: bool = false;
    /// Carry routes in hellos, so that bystanders offer detours and short cuts.
    local_update: bool = false;
    /// Routes that one hello carries, 1 to 4.
    routes_per_hello: u8 = 1, from 1, to 4;
    /// The time between hellos while the node takes part in routing.
    #[serde(with = "humantime_serde")]
    hello_interval: Duration = seconds(1), from millis(100), to seconds(10);
    /// Halve the hello rate after 2 idle intervals, and stop after 8.
    adaptive_hellos: bool = false;
    /// Ask next hops for receipts, and probe when one is overdue.
    receipts: bool = false;
    /// The time between the receipts that this node gives to one busy neighbour.
    #[serde(with = "humantime_serde")]
    receipt_interval: Duration = millis(40), from millis(10), to millis(250);
    /// Keep what was sent, and send it again if its path turns out to be dead.
    data_cache: bool = false;
    /// Without the data cache, still send again what this node's own link has just failed to carry.
    salvage: bool = true;
    /// Also send again the single packets that a receipt shows to be missing.
    resend_missing: bool = false;
    /// While a link is failing, mark small packets so that they overtake the frames queued for it.
    expedite: bool = false;
    /// The most memory that the data cache holds, in bytes.
    cache_bytes: usize = 1 << 20, from 1 << 16, to 1 << 26;
    /// How long the data cache holds a packet.
    #[serde(with = "humantime_serde")]
    cache_age: Duration = seconds(1), from millis(100), to seconds(5);
    /// Tell the neighbours when this host drops packets that it should forward.
    forwarding_check: bool = true;
    /// Ask the destination which packets arrived, and avoid relays that lose them unexplained.
    audit: bool = false;
    /// Have the destination answer only after `reply_wait`, the best copy first.
    destination_waits: bool = false;
    /// Send requests by GPSR where the destination's position is known.
    geographic: bool = false;
    /// Count links' expected lifetimes and relays' batteries in the cost, and replace a link
    /// before it breaks.
    foresight: bool = false;
    /// The radio's range in metres, until links that break show better.
    range_m: f64 = 250.0, from 1.0, to 100_000.0;
    /// The charge, from 0 to 1, below which the node relays no new routes.
    energy_threshold: f64 = 0.0, from 0.0, to 1.0;
    /// Below that charge, relay after all where no other node can.
    low_energy_relays: bool = false;
    /// How long after its last packet a destination counts as in use.
    #[serde(with = "humantime_serde")]
    active_timeout: Duration = seconds(3), from seconds(1), to seconds(600);
    /// The most packets that wait for one destination.
    queue_packets: usize = 1024, from 1, to 65_536;
    /// The most memory that all waiting packets hold, in bytes.
    queue_bytes: usize = 1 << 20, from 1 << 16, to 1 << 26;
}

impl Settings {
    /// Whether the host should report sent packets with the bytes to send them again.
    pub fn keeps_packets(&self) -> bool {
        self.data_cache || self.salvage
    }

    /// Rates give the cost of a link, and what receipts and the like cost on it.
    pub(super) fn times_links(&self) -> bool {
        self.metric == Metric::Airtime || self.keep_alive || self.receipts
    }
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

fn check<T: PartialOrd + Debug>(
    key: &'static str,
    value: T,
    min: T,
    max: T,
) -> Result<(), OutOfRange> {
    if min <= value && value <= max {
        return Ok(());
    }
    let range = format!("{min:?} to {max:?}");
    Err(OutOfRange { key, range })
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
            Self::Aodv => Settings::AODV,
            Self::Aomdv => Settings {
                max_paths: 3,
                max_replies: 3,
                link_disjoint: true,
                spread: true,
                keep_alive: true,
                ..Settings::AODV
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
                salvage: false,
                ..Settings::AODV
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
                ..Settings::AODV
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
                shared_search: true,
                expedite: true,
                reverse_routes: false,
                relay_replies: false,
                fail_safe: true,
                improve: true,
                audit: true,
                routes_per_hello: 3,
                receipts: true,
                data_cache: true,
                salvage: false,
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
        found.copied().ok_or_else(|| UnknownProfile(text.into()))
    }
}
