//! What a driver reports about each neighbour, and whether it reports anything at all.

use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::card::{Card, Stack};
use super::nl80211::*;
use crate::engine::RadioReading;
use crate::linux::Mac;
use crate::linux::netlink::generic::{Scope, View};
use crate::metric::Dbm;

/// Locally administered, and spells "none": no card has it.
const INVENTED: Mac = Mac([0x02, 0x00, b'n', b'o', b'n', b'e']);

/// The kernel repeats a silent station's last signal for a minute. Beacons come each second or
/// more often, so after this long the figure says nothing of the present.
const SIGNAL_KEEPS: Duration = Duration::from_secs(4);

/// After this many frames to a station, a field that is still absent will stay so.
const FRAMES_TO_JUDGE: u32 = 10;
/// The same for a driver that doesn't count frames: dumps that listed a station.
const DUMPS_TO_JUDGE: u32 = 10;

/// One neighbour's radio.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Station {
    /// Its address.
    pub mac: Mac,
    /// What the driver says of it.
    pub reading: RadioReading,
}

/// What a driver has been found to report about each neighbour.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", tag = "reports")]
pub(crate) enum Reports {
    /// It has not yet listed a neighbour that frames were sent to.
    #[default]
    Unknown,
    /// It keeps no figures for single neighbours.
    Nothing,
    /// It has figures for each neighbour.
    EachNeighbor {
        /// Those of `signal`, `bitrate`, `frames`, `retries` and `failures` that it lacks.
        /// It lacks a count of retries or failures until one is above zero.
        missing: Vec<String>,
    },
}

impl std::fmt::Display for Reports {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Unknown => f.write_str("the driver has told nothing about neighbours yet"),
            Self::Nothing => f.write_str(
                "the driver reports nothing for each neighbour; links are judged by receipts alone",
            ),
            Self::EachNeighbor { missing } if missing.is_empty() => f.write_str(
                "the driver reports signal, bitrate, retries and failures for each neighbour",
            ),
            Self::EachNeighbor { missing } => write!(
                f,
                "the driver has so far reported no {} for any neighbour; receipts make up for it",
                missing.join(" or ")
            ),
        }
    }
}

const FIELDS: [&str; 5] = ["signal", "bitrate", "frames", "retries", "failures"];

/// Reads one card's stations, and learns from the answers what its driver reports.
#[derive(Debug, Default)]
pub(crate) struct Stations {
    blind: bool,
    /// The driver has passed the test of the invented address while it had neighbours. Before
    /// that it may refuse the question only because it isn't in a cell.
    vetted: bool,
    judged: bool,
    dumps: u32,
    seen: [bool; FIELDS.len()],
}

impl Stations {
    /// Every neighbour that the driver knows; none if its figures are not for single neighbours.
    pub fn read(&mut self, stack: &mut dyn Stack, card: &Card) -> io::Result<Vec<Station>> {
        if self.blind {
            return Ok(Vec::new());
        }
        let dump = stack.ask(NL80211_CMD_GET_STATION, Scope::All, card.about());
        let unsupported = matches!(&dump, Err(e) if e.raw_os_error() == Some(libc::EOPNOTSUPP));
        if unsupported || (!self.vetted && knows_an_invented_station(stack, card)) {
            self.blind = true;
            return Ok(Vec::new());
        }
        let stations: Vec<_> = dump?.iter().filter_map(|r| station(r.view())).collect();
        if !stations.is_empty() {
            self.vetted = true;
            self.dumps = self.dumps.saturating_add(1);
        }
        stations.iter().for_each(|each| self.learn(&each.reading));
        Ok(stations)
    }

    fn learn(&mut self, reading: &RadioReading) {
        let present = [
            reading.signal.is_some(),
            reading.bitrate_kbps.is_some(),
            reading.frames.is_some(),
            // mac80211 gives both for every driver, also for those that never count.
            reading.retries.is_some_and(|count| count > 0),
            reading.failures.is_some_and(|count| count > 0),
        ];
        for (seen, present) in self.seen.iter_mut().zip(present) {
            *seen |= present;
        }
        self.judged |= self.seen.iter().all(|&seen| seen)
            || match reading.frames {
                Some(frames) => frames >= FRAMES_TO_JUDGE,
                None => self.dumps >= DUMPS_TO_JUDGE,
            };
    }

    /// What the driver has been found to report so far.
    pub fn reports(&self) -> Reports {
        if self.blind {
            return Reports::Nothing;
        }
        if !self.judged {
            return Reports::Unknown;
        }
        let missing = FIELDS.iter().zip(self.seen).filter(|(_, seen)| !seen);
        Reports::EachNeighbor {
            missing: missing.map(|(&name, _)| name.to_owned()).collect(),
        }
    }
}

/// brcmfmac in IBSS mode ignores the address, and answers with figures for the whole card.
fn knows_an_invented_station(stack: &mut dyn Stack, card: &Card) -> bool {
    let request = card.about().bytes(NL80211_ATTR_MAC, &INVENTED.0);
    stack
        .ask(NL80211_CMD_GET_STATION, Scope::One, request)
        .is_ok()
}

fn station(view: View<'_>) -> Option<Station> {
    let info = view.nested(NL80211_ATTR_STA_INFO);
    let silent =
        Duration::from_millis(info.u32(NL80211_STA_INFO_INACTIVE_TIME).unwrap_or(0).into());
    // Drivers write 0 or -128 for "no idea".
    let dbm = |kind| Some(i8::from_ne_bytes(info.array(kind)?)).filter(|s| (-120..0).contains(s));
    // The driver's average trails a fading link by several frames; the engine does the smoothing.
    let signal = dbm(NL80211_STA_INFO_SIGNAL).or_else(|| dbm(NL80211_STA_INFO_SIGNAL_AVG));
    let rate = info.nested(NL80211_STA_INFO_TX_BITRATE);
    let short_rate = || rate.u16(NL80211_RATE_INFO_BITRATE).map(u32::from);
    let hundreds_of_kbps = rate.u32(NL80211_RATE_INFO_BITRATE32).or_else(short_rate);
    Some(Station {
        mac: Mac(view.array(NL80211_ATTR_MAC)?),
        reading: RadioReading {
            signal: signal.filter(|_| silent < SIGNAL_KEEPS).map(Dbm),
            bitrate_kbps: hundreds_of_kbps
                .and_then(|rate| rate.checked_mul(100).filter(|&r| r > 0)),
            frames: info.u32(NL80211_STA_INFO_TX_PACKETS),
            retries: info.u32(NL80211_STA_INFO_TX_RETRIES),
            failures: info.u32(NL80211_STA_INFO_TX_FAILED),
        },
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linux::netlink::generic::Attributes;
    use crate::linux::radio::fake::{Driver, Personality};

    const PEER: Mac = Mac([2, 0, 0, 0, 0, 9]);

    fn signal(dbm: i8) -> Attributes {
        Attributes::new().bytes(NL80211_STA_INFO_SIGNAL, &dbm.to_ne_bytes())
    }

    fn everything() -> Attributes {
        let rate = Attributes::new().u32(NL80211_RATE_INFO_BITRATE32, 722);
        signal(-61)
            .nested(NL80211_STA_INFO_TX_BITRATE, rate)
            .u32(NL80211_STA_INFO_TX_PACKETS, 900)
            .u32(NL80211_STA_INFO_TX_RETRIES, 40)
            .u32(NL80211_STA_INFO_TX_FAILED, 3)
    }

    fn read(stations: &mut Stations, driver: &mut Driver) -> Vec<Station> {
        let card = driver.card();
        stations.read(driver, &card).unwrap()
    }

    fn reading(info: Attributes) -> RadioReading {
        let mut driver = Driver::new();
        driver.stations = vec![(PEER, info)];
        read(&mut Stations::default(), &mut driver)[0].reading
    }

    fn lacking(fields: &[&str]) -> Reports {
        let missing = fields.iter().map(|&field| field.to_owned()).collect();
        Reports::EachNeighbor { missing }
    }

    #[test]
    fn mac80211_gives_every_field() {
        let (mut driver, mut stations) = (Driver::new(), Stations::default());
        assert_eq!(read(&mut stations, &mut driver), []);
        assert_eq!(stations.reports(), Reports::Unknown);
        driver.stations = vec![(PEER, everything())];
        let reading = RadioReading {
            signal: Some(Dbm(-61)),
            bitrate_kbps: Some(72_200),
            frames: Some(900),
            retries: Some(40),
            failures: Some(3),
        };
        let expected = [Station { mac: PEER, reading }];
        assert_eq!(read(&mut stations, &mut driver), expected);
        assert_eq!(stations.reports(), lacking(&[]));
    }

    #[test]
    fn a_counter_that_never_moves_is_not_called_reported() {
        for (personality, on_a_bad_link) in [
            (Personality::HWSIM, lacking(&[])),
            (Personality::ATH9K_HTC, lacking(&["retries"])),
            (Personality::RTW88, lacking(&["retries", "failures"])),
        ] {
            let (mut driver, mut stations) = (Driver::of(personality), Stations::default());
            driver.send(PEER, 100, 0, 0);
            read(&mut stations, &mut driver);
            assert_eq!(stations.reports(), lacking(&["retries", "failures"]));
            driver.send(PEER, 900, 500, 9);
            read(&mut stations, &mut driver);
            assert_eq!(stations.reports(), on_a_bad_link);
        }
    }

    #[test]
    fn a_driver_that_answers_for_any_address_is_not_believed() {
        for listed in [vec![], vec![(PEER, everything())]] {
            let (mut driver, mut stations) = (Driver::new(), Stations::default());
            // It shows its nature only once it is in a cell.
            read(&mut stations, &mut driver);
            driver.answers_for_anyone = true;
            driver.stations = listed;
            assert_eq!(read(&mut stations, &mut driver), []);
            assert_eq!(stations.reports(), Reports::Nothing);
            driver.asked.clear();
            read(&mut stations, &mut driver);
            assert!(driver.asked.is_empty(), "asking it again is of no use");
        }
    }

    #[test]
    fn a_driver_with_no_station_dump_reports_nothing_but_a_passing_error_is_no_verdict() {
        let (mut driver, mut stations) = (Driver::new(), Stations::default());
        let card = driver.card();
        driver.refuses = vec![(NL80211_CMD_GET_STATION, libc::EIO)];
        assert!(stations.read(&mut driver, &card).is_err());
        assert_eq!(stations.reports(), Reports::Unknown);
        driver.refuses = vec![(NL80211_CMD_GET_STATION, libc::EOPNOTSUPP)];
        assert_eq!(read(&mut stations, &mut driver), []);
        assert_eq!(stations.reports(), Reports::Nothing);
    }

    #[test]
    fn missing_fields_are_named_once_frames_have_been_sent() {
        let (mut driver, mut stations) = (Driver::new(), Stations::default());
        driver.stations = vec![(PEER, signal(-70).u32(NL80211_STA_INFO_TX_PACKETS, 0))];
        read(&mut stations, &mut driver);
        assert_eq!(stations.reports(), Reports::Unknown);
        driver.stations = vec![(PEER, signal(-70).u32(NL80211_STA_INFO_TX_PACKETS, 50))];
        assert_eq!(read(&mut stations, &mut driver)[0].reading.retries, None);
        let expected = lacking(&["bitrate", "retries", "failures"]);
        assert_eq!(stations.reports(), expected);
    }

    #[test]
    fn a_driver_with_only_a_signal_is_judged_in_the_end() {
        let (mut driver, mut stations) = (Driver::new(), Stations::default());
        driver.stations = vec![(PEER, signal(-70))];
        for _ in 0..DUMPS_TO_JUDGE {
            read(&mut stations, &mut driver);
        }
        let expected = lacking(&["bitrate", "frames", "retries", "failures"]);
        assert_eq!(stations.reports(), expected);
    }

    #[test]
    fn placeholders_and_stale_signals_are_unknown() {
        for placeholder in [0, 57, -128] {
            assert_eq!(reading(signal(placeholder)).signal, None);
        }
        let averaged = signal(0).bytes(NL80211_STA_INFO_SIGNAL_AVG, &(-66i8).to_ne_bytes());
        assert_eq!(reading(averaged).signal, Some(Dbm(-66)));
        let gone = signal(-50).u32(NL80211_STA_INFO_INACTIVE_TIME, 30_000);
        assert_eq!(reading(gone).signal, None);
        let rate = |rate| reading(Attributes::new().nested(NL80211_STA_INFO_TX_BITRATE, rate));
        for nonsense in [0, u32::MAX] {
            let long = Attributes::new().u32(NL80211_RATE_INFO_BITRATE32, nonsense);
            assert_eq!(rate(long).bitrate_kbps, None);
        }
        let short = Attributes::new().bytes(NL80211_RATE_INFO_BITRATE, &55u16.to_ne_bytes());
        assert_eq!(rate(short).bitrate_kbps, Some(5_500));
    }
}
