//! The options that set up the first interface.

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use super::Error;
use crate::linux::radio::{Cell, Mhz, Mode, Width};

const DEFAULT_FREQ: u32 = 2412;

// Each field is an option, and a key of the file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, clap::Args)]
#[command(next_help_heading = "Setting up the first interface")]
pub(crate) struct Radio {
    #[command(flatten)]
    #[serde(flatten)]
    pub(super) cell: CellOptions,
    /// Give the interface this address and mesh prefix [default with --join: picked in 10.77.0.0/16]
    #[arg(long, value_name = "CIDR", value_parser = parse_address)]
    pub address: Option<Ipv4Net>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, clap::Args)]
pub(crate) struct CellOptions {
    /// Take the Wi-Fi card into the ad-hoc cell of this name, and keep it there
    #[arg(long, value_name = "SSID")]
    pub(super) join: Option<String>,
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
}

fn parse_address(text: &str) -> Result<Ipv4Net, &'static str> {
    text.parse()
        .map_err(|_| "give an IPv4 address with the mesh's prefix, as in 10.77.0.1/16")
}

impl Radio {
    /// Lays the options over the file's settings. [`Self::cell`] checks the cell.
    pub(super) fn overlay(&mut self, options: &Self) -> Result<(), Error> {
        self.cell = options.cell.or(&self.cell);
        self.address = options.address.or(self.address);
        if let Some(network) = self.address {
            let address = network.addr();
            let is_host = ![network.network(), network.broadcast()].contains(&address);
            if !is_host || address.is_multicast() || address.is_loopback() {
                let cause = format!(
                    "{network} is no node of a mesh: give a host's address with the whole mesh's \
                     prefix, as in 10.77.0.1/16"
                );
                return Err(Error::new(&["address"], cause));
            }
        }
        Ok(())
    }

    /// The cell to join, if any.
    pub fn cell(&self) -> Result<Option<Cell>, Error> {
        self.cell.check()
    }
}

impl CellOptions {
    /// These, and `others` where these say nothing.
    pub(super) fn or(&self, others: &Self) -> Self {
        Self {
            join: self.join.clone().or(others.join.clone()),
            freq: self.freq.or(others.freq),
            width: self.width.or(others.width),
            join_mode: self.join_mode.or(others.join_mode),
            broadcast_rate: self.broadcast_rate.or(others.broadcast_rate),
        }
    }

    pub fn check(&self) -> Result<Option<Cell>, Error> {
        let of = |keys: &'static [&str]| move |cause: String| Error::new(keys, cause);
        let Some(ssid) = &self.join else {
            if self.freq.or(self.width).is_some() || self.join_mode.is_some() {
                let cause = "--freq, --width and --join-mode describe a cell: name it with --join";
                return Err(Error::new(&["freq", "width", "join_mode"], cause));
            }
            if self.broadcast_rate.is_some() {
                let cause = "--broadcast-rate is set as a cell is joined: name it with --join";
                return Err(Error::new(&["broadcast_rate"], cause));
            }
            return Ok(None);
        };
        let width = self.width.unwrap_or(Width::NORMAL.mhz());
        let width = Width::new(width)
            .ok_or_else(|| format!("a channel is 5, 10, 20, 40 or 80 MHz wide, not {width}"))
            .map_err(of(&["width"]))?;
        let freq = self.freq.unwrap_or(DEFAULT_FREQ);
        let mode = self.join_mode.unwrap_or_default();
        // The settings are added one at a time, so that an error names the one that caused it.
        Cell::new(ssid, Mhz(DEFAULT_FREQ), Width::NORMAL, mode).map_err(of(&["join"]))?;
        Cell::new(ssid, Mhz(freq), Width::NORMAL, mode).map_err(of(&["freq"]))?;
        let cell = Cell::new(ssid, Mhz(freq), width, mode).map_err(of(&["width"]))?;
        let cell = (self.broadcast_rate.into_iter()).try_fold(cell, Cell::with_broadcast_rate);
        cell.map(Some).map_err(of(&["broadcast_rate"]))
    }
}

#[cfg(test)]
mod tests {
    use crate::config::tests::load;

    #[test]
    fn options_override_the_file_one_by_one() {
        let text =
            "join = \"field\"\nfreq = 2437\njoin_mode = \"802.11s\"\naddress = \"10.9.0.1/16\"";
        let config = load(text, "--freq 2462").unwrap();
        let cell = config.radio.cell().unwrap().unwrap().describe(None);
        assert_eq!(cell, "802.11s cell \"field\" on 2462 MHz, 20 MHz wide");
        assert_eq!(config.radio.address, "10.9.0.1/16".parse().ok());
    }

    #[test]
    fn the_file_takes_a_rate_with_or_without_a_fraction() {
        for (text, mbps) in [("12", 12.0), ("5.5", 5.5)] {
            let config = load(format!("join = 'a'\nbroadcast_rate = {text}"), "").unwrap();
            assert_eq!(config.radio.cell.broadcast_rate, Some(mbps));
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
            let error = load("", options).unwrap_err();
            assert!(error.contains(expected), "{options}: {error}");
        }
    }
}
