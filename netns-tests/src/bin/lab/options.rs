//! The options of `lab up` and `lab link`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::builder::RangedI64ValueParser;
use clap::{Args, value_parser};
use manetd_air::{Discipline, Settings};
use netns_tests::{Link, Reach, Router, SizeLoss};
use serde::{Deserialize, Serialize};

#[derive(Args)]
pub struct UpOptions {
    /// chain:N, ladder, short-and-long, grid:WxH, room:N, field:N (with --air), a NetJSON
    /// NetworkGraph file, or an ns-2 movement file (*.mov)
    #[arg(default_value = "ladder")]
    pub topology: String,
    /// manetd, manetd-closed, babeld, babeld-tuned, bird, static or none
    #[arg(long, default_value = "manetd", value_parser = Router::parse)]
    router: Router,
    /// Loss on every link, as 0.3 or 30%
    #[arg(long, value_parser = parse_share)]
    pub loss: Option<f64>,
    /// Radio range in metres, with a movement file; with --air, signals fall with distance
    #[arg(
        long,
        default_value_t = 250.0,
        value_name = "METRES",
        conflicts_with = "air"
    )]
    range: f64,
    /// With a movement file, don't have manetd use its position
    #[arg(long)]
    pub no_positions: bool,
    /// Give each node an IPv6 address too
    #[arg(long)]
    pub ipv6: bool,
    /// Stay in the foreground; Ctrl-C ends the lab
    #[arg(long)]
    pub foreground: bool,
    #[command(flatten)]
    pub cast: crate::cast::Cast,
    #[command(flatten)]
    pub shared: AirOptions,
    #[command(flatten)]
    manetd: ManetdOptions,
}

#[derive(Args)]
pub struct AirOptions {
    /// Put the nodes on one 802.11g channel, with airtime, queues and collisions
    #[arg(long)]
    air: bool,
    /// The signal on every link; under -90 a frame only interferes [default: -60]
    #[arg(long, requires = "air", value_name = "DBM", allow_negative_numbers = true, value_parser = signal())]
    pub signal: Option<i8>,
    /// The standard deviation of each frame's signal
    #[arg(long, requires = "air", default_value_t = 0, value_name = "DB", value_parser = value_parser!(u8).range(..=20))]
    fading: u8,
    /// Make everything take this many times as long; 10 is like 802.11ah
    #[arg(long, requires = "air", default_value_t = 1, value_name = "TIMES", value_parser = value_parser!(u32).range(1..=1000))]
    slow: u32,
    /// Queue each flow apart, with CoDel, as mac80211 does; otherwise first in, first out
    #[arg(long, requires = "air")]
    fair_queues: bool,
}

fn signal() -> RangedI64ValueParser<i8> {
    value_parser!(i8).range(-110..=0)
}

impl AirOptions {
    /// `None` without `--air`.
    pub fn settings(&self) -> Option<Settings> {
        self.air.then_some(Settings {
            slowdown: self.slow,
            fading_db: self.fading.into(),
            discipline: match self.fair_queues {
                true => Discipline::Fair,
                false => Discipline::Fifo,
            },
        })
    }
}

impl UpOptions {
    pub fn reach(&self) -> Reach {
        match self.shared.air {
            true => Reach::OpenGround,
            false => Reach::Metres(self.range),
        }
    }

    pub fn router(&self) -> Result<Router> {
        let manetd = self.manetd.router()?;
        if self.router.is_manetd() {
            return Ok(if self.router.is_closed() {
                manetd.closed()
            } else {
                manetd
            });
        }
        ensure!(
            manetd == Router::manetd(),
            "--config and the arguments after -- are for manetd, not {}",
            self.router.name()
        );
        Ok(self.router.clone())
    }
}

#[derive(Args)]
pub struct ManetdOptions {
    /// A configuration file for every manetd
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Arguments for every manetd
    #[arg(last = true, value_name = "MANETD_ARGUMENTS")]
    arguments: Vec<String>,
}

impl ManetdOptions {
    pub fn router(&self) -> Result<Router> {
        let read = |path: &PathBuf| {
            std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))
        };
        Ok(Router::Manetd {
            arguments: self.arguments.clone(),
            config: self.config.as_ref().map(read).transpose()?,
            closed: false,
        })
    }
}

#[derive(Args, Serialize, Deserialize)]
pub struct LinkOptions {
    /// A node's name or address
    pub from: String,
    /// The node at the other end
    pub to: String,
    /// Silence the link
    #[arg(long, conflicts_with_all = ["loss", "large_loss", "signal"])]
    cut: bool,
    /// The chance of losing a broadcast, as 0.3 or 30%; a unicast's is its fourth power
    #[arg(long, default_value = "0", value_parser = parse_share)]
    loss: f64,
    /// The share of large frames that is lost besides
    #[arg(long, value_parser = parse_share, value_name = "LOSS")]
    large_loss: Option<f64>,
    /// Frames over this size are large
    #[arg(
        long,
        default_value_t = 400,
        value_name = "BYTES",
        requires = "large_loss"
    )]
    large_over: u16,
    /// The signal, in a lab with --air [default: as it is, or -60]
    #[arg(long, value_name = "DBM", allow_negative_numbers = true, value_parser = signal())]
    pub signal: Option<i8>,
    /// Change only the direction from FROM to TO
    #[arg(long)]
    pub one_way: bool,
}

impl LinkOptions {
    /// What takes the place of `old`.
    pub fn link(&self, old: Option<Link>) -> Option<Link> {
        let over_bytes = self.large_over;
        (!self.cut).then_some(Link {
            large: self.large_loss.map(|loss| SizeLoss { over_bytes, loss }),
            signal_dbm: self.signal.or(old.and_then(|old| old.signal_dbm)),
            ..Link::lossy(self.loss)
        })
    }
}

pub fn parse_share(text: &str) -> Result<f64> {
    let (digits, whole) = text.strip_suffix('%').map_or((text, 1.0), |d| (d, 100.0));
    let share = digits.parse().ok().map(|number: f64| number / whole);
    let share = share.filter(|share| (0.0..=1.0).contains(share));
    share.context("give a share from 0 to 1, or from 0% to 100%")
}
