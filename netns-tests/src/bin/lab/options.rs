//! The options of `lab up` and `lab link`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;
use netns_tests::{Link, Router, SizeLoss};
use serde::{Deserialize, Serialize};

#[derive(Args)]
pub struct UpOptions {
    /// chain:N, ladder, short-and-long, grid:WxH, room:N, a NetJSON NetworkGraph file, or an
    /// ns-2 movement file (*.mov)
    #[arg(default_value = "ladder")]
    pub topology: String,
    /// manetd, babeld, babeld-tuned, bird, static or none
    #[arg(long, default_value = "manetd", value_parser = Router::parse)]
    router: Router,
    /// Loss on every link, as 0.3 or 30%
    #[arg(long, value_parser = parse_share)]
    pub loss: Option<f64>,
    /// Radio range in metres, with a movement file
    #[arg(long, default_value_t = 250.0, value_name = "METRES")]
    pub range: f64,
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
    manetd: ManetdOptions,
}

impl UpOptions {
    pub fn router(&self) -> Result<Router> {
        let manetd = self.manetd.router()?;
        if self.router.is_manetd() {
            return Ok(manetd);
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
    #[arg(long, conflicts_with_all = ["loss", "large_loss"])]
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
    /// Change only the direction from FROM to TO
    #[arg(long)]
    pub one_way: bool,
}

impl LinkOptions {
    pub fn link(&self) -> Option<Link> {
        let over_bytes = self.large_over;
        (!self.cut).then_some(Link {
            large: self.large_loss.map(|loss| SizeLoss { over_bytes, loss }),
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
