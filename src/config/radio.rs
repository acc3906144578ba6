//! The options that set up the first interface.

use ipnet::Ipv4Net;

use super::Config;
use crate::linux::radio::{Cell, Mhz, Mode, Width};

const DEFAULT_FREQ: u32 = 2412;

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Setting up the first interface")]
pub(super) struct Options {
    /// Take the Wi-Fi card into the ad-hoc cell of this name, and keep it there
    #[arg(long, value_name = "SSID")]
    join: Option<String>,
    /// The cell's frequency [default: 2412]
    #[arg(long, value_name = "MHZ")]
    freq: Option<u32>,
    /// The width of its channel: 5, 10, 20, 40 or 80 [default: 20]
    #[arg(long, value_name = "MHZ")]
    width: Option<u32>,
    /// ibss, or 802.11s for cards without it; the two can't hear each other [default: ibss]
    #[arg(long, value_name = "MODE")]
    join_mode: Option<Mode>,
    /// The rate of broadcasts in Mb/s, where the driver allows it [default: the lowest]
    #[arg(long, value_name = "MBPS")]
    broadcast_rate: Option<f64>,
    /// Give the interface this address and mesh prefix [default with --join: picked in 10.77.0.0/16]
    #[arg(long, value_name = "CIDR", value_parser = parse_address)]
    address: Option<Ipv4Net>,
}

fn parse_address(text: &str) -> Result<Ipv4Net, &'static str> {
    text.parse()
        .map_err(|_| "give an IPv4 address with the mesh's prefix, as in 10.77.0.1/16")
}

impl Options {
    /// Lays the options over `config`, and checks the result.
    pub fn apply(&self, config: &mut Config) -> Result<(), String> {
        config.join = self.join.clone().or(config.join.take());
        config.freq = self.freq.or(config.freq);
        config.width = self.width.or(config.width);
        config.join_mode = self.join_mode.or(config.join_mode);
        config.broadcast_rate = self.broadcast_rate.or(config.broadcast_rate);
        config.address = self.address.or(config.address);
        if let Some(network) = config.address {
            let address = network.addr();
            let is_host = ![network.network(), network.broadcast()].contains(&address);
            if !is_host || address.is_multicast() || address.is_loopback() {
                return Err(format!(
                    "{network} is no node of a mesh: give a host's address with the whole mesh's \
                     prefix, as in 10.77.0.1/16"
                ));
            }
        }
        config.cell().map(drop)
    }
}

impl Config {
    /// The cell to join, if any.
    pub fn cell(&self) -> Result<Option<Cell>, String> {
        let Some(ssid) = &self.join else {
            if self.freq.or(self.width).is_some() || self.join_mode.is_some() {
                return Err(
                    "--freq, --width and --join-mode describe a cell: name it with --join".into(),
                );
            }
            if self.broadcast_rate.is_some() {
                return Err(
                    "--broadcast-rate is set as a cell is joined: name it with --join".into(),
                );
            }
            return Ok(None);
        };
        let width = self.width.unwrap_or(Width::NORMAL.mhz());
        let width = Width::new(width)
            .ok_or_else(|| format!("a channel is 5, 10, 20, 40 or 80 MHz wide, not {width}"))?;
        let frequency = Mhz(self.freq.unwrap_or(DEFAULT_FREQ));
        let cell = Cell::new(ssid, frequency, width, self.join_mode.unwrap_or_default())?;
        match self.broadcast_rate {
            Some(mbps) => cell.with_broadcast_rate(mbps).map(Some),
            None => Ok(Some(cell)),
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    fn load(options: &str) -> Result<Config, String> {
        let words = ["manetd"].into_iter().chain(options.split(' '));
        let arguments = crate::config::Arguments::try_parse_from(words);
        Config::load(&arguments.map_err(|e| e.to_string())?).map_err(|e| e.to_string())
    }

    #[test]
    fn options_override_the_file_one_by_one() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let text =
            "join = \"field\"\nfreq = 2437\njoin_mode = \"802.11s\"\naddress = \"10.9.0.1/16\"";
        std::fs::write(&file, text).unwrap();
        let config = load(&format!("--config {} --freq 2462", file.path().display())).unwrap();
        let cell = config.cell().unwrap().unwrap().describe(None);
        assert_eq!(cell, "802.11s cell \"field\" on 2462 MHz, 20 MHz wide");
        assert_eq!(config.address, "10.9.0.1/16".parse().ok());
    }

    #[test]
    fn the_file_takes_a_rate_with_or_without_a_fraction() {
        for (text, mbps) in [("12", 12.0), ("5.5", 5.5)] {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, format!("join = \"a\"\nbroadcast_rate = {text}")).unwrap();
            let config = load(&format!("--config {}", file.path().display())).unwrap();
            assert_eq!(config.broadcast_rate, Some(mbps));
        }
    }

    #[test]
    fn each_mistake_comes_with_its_cure() {
        for (options, expected) in [
            ("--freq 2412", "name it with --join"),
            ("--join a --freq 1", "such as 2412 for channel 1"),
            ("--join a --width 30", "40 or 80 MHz wide, not 30"),
            ("--join a --join-mode mesh", "ibss and 802.11s"),
            ("--broadcast-rate 6", "name it with --join"),
            ("--join a --broadcast-rate 7", "from: 1 2 5.5 6 9 11 12"),
            (
                "--join a --freq 5180 --broadcast-rate 11",
                "no rate of 11 Mb/s",
            ),
            ("--address 10.77.0.1", "as in 10.77.0.1/16"),
            ("--address 10.77.0.1/32", "as in 10.77.0.1/16"),
            ("--address 10.77.0.0/16", "as in 10.77.0.1/16"),
        ] {
            let error = load(options).unwrap_err();
            assert!(error.contains(expected), "{options}: {error}");
        }
    }
}
