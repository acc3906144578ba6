//! The cell that a user asks for: IBSS, or 802.11s with its own forwarding off.

use blake2::{Blake2s256, Digest};

use super::card::{HeardCell, Mhz, Mode};
use super::rate::Rate;
use super::width::Width;
use crate::linux::Mac;

const MAX_SSID: usize = 32;

/// A cell that cards can join. All nodes must agree on all of it but the broadcast rate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Cell {
    pub(super) ssid: String,
    pub(super) frequency: Mhz,
    pub(super) centre: Mhz,
    pub(super) width: Width,
    pub(super) mode: Mode,
    pub(super) broadcast_rate: Option<Rate>,
}

impl Cell {
    /// Checks what can be checked without a card. The error names the cause and the cure.
    pub fn new(ssid: &str, frequency: Mhz, width: Width, mode: Mode) -> Result<Self, String> {
        if !(1..=MAX_SSID).contains(&ssid.len()) {
            let length = ssid.len();
            return Err(format!(
                "a cell's name has 1 to {MAX_SSID} bytes, not {length}"
            ));
        }
        if !(2400..=7200).contains(&frequency.0) {
            return Err(format!(
                "{frequency} is no Wi-Fi channel: give the frequency, such as 2412 for channel 1"
            ));
        }
        let centre = width.centre(frequency).ok_or_else(|| {
            format!("there is no channel {width} wide at {frequency}: use a width of 20")
        })?;
        Ok(Self {
            ssid: ssid.to_owned(),
            frequency,
            centre,
            width,
            mode,
            broadcast_rate: None,
        })
    }

    /// The same cell, in which this node sends broadcasts at `mbps`.
    pub fn with_broadcast_rate(mut self, mbps: f64) -> Result<Self, String> {
        let (frequency, width) = (self.frequency, self.width);
        let rates = Rate::all(frequency, width);
        let Some(&rate) = rates.iter().find(|rate| rate.mbps() == mbps) else {
            return Err(format!(
                "a channel {width} wide at {frequency} has no rate of {mbps} Mb/s: choose a \
                 --broadcast-rate from: {}",
                Rate::list(&rates)
            ));
        };
        self.broadcast_rate = Some(rate);
        Ok(self)
    }

    /// The BSSID of a cell that a node begins. It comes from the name, so that nodes which start
    /// apart need not merge when they meet. Nodes of all versions must agree on it.
    pub(super) fn bssid(&self) -> Mac {
        let hash = Blake2s256::digest(format!("manetd bssid {}", self.ssid));
        Mac([0x02, hash[0], hash[1], hash[2], hash[3], hash[4]])
    }

    /// Whether `heard` is this cell, under whatever BSSID.
    pub(super) fn matches(&self, heard: &HeardCell) -> bool {
        let is_alike = heard.ssid == self.ssid.as_bytes() && heard.frequency == self.frequency;
        is_alike && heard.is_open
    }

    /// In words, with the BSSID that it has now.
    pub fn describe(&self, bssid: Option<Mac>) -> String {
        let (mode, ssid, frequency, width) = (self.mode, &self.ssid, self.frequency, self.width);
        let bssid = bssid.map(|it| format!("({it}) ")).unwrap_or_default();
        format!("{mode} cell {ssid:?} {bssid}on {frequency}, {width} wide")
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn cell(frequency: u32, width: u32, mode: Mode) -> Cell {
        Cell::new("field", Mhz(frequency), Width::new(width).unwrap(), mode).unwrap()
    }

    #[test]
    fn wide_channels_have_the_standard_centres() {
        for (primary, width, centre) in [
            (2412, 20, 2412),
            (2412, 5, 2412),
            (2412, 40, 2422),
            (2462, 40, 2452),
            (5180, 40, 5190),
            (5200, 40, 5190),
            (5240, 80, 5210),
            (5765, 40, 5755),
            (5805, 80, 5775),
        ] {
            assert_eq!(cell(primary, width, Mode::Ibss).centre, Mhz(centre));
        }
    }

    #[test]
    fn impossible_cells_are_refused_without_a_card() {
        let error = |ssid: &str, frequency, width| {
            Cell::new(ssid, Mhz(frequency), Width::new(width).unwrap(), Mode::Ibss).unwrap_err()
        };
        assert!(error("", 2412, 20).contains("1 to 32 bytes"));
        assert!(error(&"x".repeat(33), 2412, 20).contains("not 33"));
        assert!(error("field", 6, 20).contains("such as 2412"));
        assert!(error("field", 2412, 80).contains("no channel 80 MHz wide"));
    }

    #[test]
    fn the_bssid_never_changes() {
        assert_eq!(
            cell(2412, 20, Mode::Ibss).bssid().to_string(),
            "02:a8:5c:e8:36:63"
        );
    }

    #[test]
    fn a_rate_must_be_one_of_the_channels() {
        let rate = |frequency, width, mbps| {
            cell(frequency, width, Mode::Ibss)
                .with_broadcast_rate(mbps)
                .map(|it| it.broadcast_rate)
        };
        assert_eq!(rate(2412, 20, 5.5), Ok(Some(Rate(55))));
        assert_eq!(rate(5180, 40, 54.0), Ok(Some(Rate(540))));
        for (frequency, width, mbps) in [(5180, 20, 11.0), (2412, 10, 1.0), (5180, 20, f64::NAN)] {
            let error = rate(frequency, width, mbps).unwrap_err();
            assert!(error.ends_with("from: 6 9 12 18 24 36 48 54"), "{error}");
        }
    }
}
