//! What may be wrong with a Wi-Fi card and the cell that it is in.

use std::time::Duration;

use super::Finding;
use crate::linux::radio::{
    Abilities, Card, HeardCell, Host, Mode, Obstacle, Reports, Stack, Stations, mesh_forwards,
};

/// The longest that an active scan dwells on a channel.
const DWELL: Duration = Duration::from_millis(120);
/// The least time for which it listens: several beacons.
const LISTEN: Duration = Duration::from_millis(600);
/// How often it asks for a scan while another runs, as the daemon's does now and then.
const SCAN_TRIES: u32 = 5;

const MERGE: &str = "start every node with the same --join and --freq; cells on one channel then \
    merge within a minute or two, unless each has a node that was joined by hand or runs an older \
    manetd";

/// Examines `card`. A scan takes it off its channel, so there is none if `has_neighbors`.
pub(super) fn examine(
    stack: &mut dyn Stack,
    host: &Host,
    card: &Card,
    has_neighbors: bool,
) -> Vec<Finding> {
    let name = &card.name;
    let abilities = match card.abilities(stack) {
        Ok(abilities) => abilities,
        Err(error) => return vec![Finding::skipped("interface", format!("no answer: {error}"))],
    };
    let mut findings = vec![mode(host, card, &abilities)];
    let on_host = Obstacle::on_host(host, name, card.index);
    if on_host.is_empty() {
        let free = "no rfkill blocks it, and no other program holds it";
        findings.push(Finding::fine("holder", free));
    }
    findings.extend(on_host.into_iter().map(Finding::problem));
    findings.push(match card.country(stack) {
        Some(country) => {
            let domain = format!("the regulatory domain is {country}");
            Finding::fine("regulatory_domain", domain)
        }
        None if abilities.channels.iter().any(|channel| channel.usable) => {
            Finding::warning(Obstacle::no_country(name))
        }
        None => Finding::problem(Obstacle::no_country(name)),
    });
    match (card.mode, &card.ssid, card.frequency) {
        (Some(Mode::Ibss), Some(_), _) if !stack.has_carrier(name) => {
            findings.push(Finding::warning(Obstacle::no_carrier(name)));
        }
        (Some(Mode::Ibss), Some(ssid), _) => {
            findings.push(split_cell(stack, card, &abilities, ssid, has_neighbors));
        }
        (Some(Mode::Mesh), _, Some(_)) => findings.push(single_hops(stack, card)),
        _ => {
            let cure = format!("run `sudo manetd --join NAME {name}`");
            let problem = format!("{name} is in no ad-hoc cell");
            findings.push(Finding::warning(Obstacle::new("cell", problem, cure)));
            return findings;
        }
    }
    let mut stations = Stations::default();
    let is_read = stations.read(stack, card).is_ok();
    // The kernel reports a wish for power saving even where it never acts on it. It refuses to
    // change that wish only for mac80211 cards, which are also those that list stations.
    if stations.reports() == Reports::Nothing && card.saves_power(stack) == Some(true) {
        findings.push(Finding::warning(Obstacle::new(
            "power_saving",
            format!("{name} saves power, which delays and loses frames"),
            format!("run `sudo iw dev {name} set power_save off`"),
        )));
    }
    if is_read && stations.reports() != Reports::Unknown {
        findings.push(Finding::fine("reports", stations.reports().to_string()));
    }
    findings
}

fn mode(host: &Host, card: &Card, abilities: &Abilities) -> Finding {
    let wanted = card.mode.unwrap_or_default();
    if let Some(obstacle) = Obstacle::unsupported(&card.name, wanted, abilities) {
        return Finding::problem(obstacle);
    }
    let driver = host.driver(&card.name).map(|name| format!(" ({name})"));
    let modes: Vec<_> = abilities.modes.iter().map(Mode::to_string).collect();
    let (driver, modes) = (driver.unwrap_or_default(), modes.join(" and "));
    Finding::fine("mode", format!("the driver{driver} has {modes}"))
}

fn split_cell(
    stack: &mut dyn Stack,
    card: &Card,
    abilities: &Abilities,
    ssid: &[u8],
    has_neighbors: bool,
) -> Finding {
    let listed = Stations::default().read(stack, card);
    let alone = !has_neighbors && listed.unwrap_or_default().is_empty();
    let usable = abilities.channels.iter().filter(|channel| channel.usable);
    let channels: Vec<_> = match card.frequency {
        Some(own) if !alone => vec![own],
        _ => usable.map(|channel| channel.frequency).collect(),
    };
    let start = stack.now();
    let mut listen = LISTEN;
    // Without privilege there is no scan, but most cards note the beacons on their own channel.
    for _ in 0..SCAN_TRIES {
        match card.scan(stack, ssid, &channels) {
            Ok(()) => listen = LISTEN.max(DWELL * (channels.len() as u32 + 2)),
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {
                stack.pause(DWELL);
                continue;
            }
            Err(_) => {}
        }
        break;
    }
    stack.pause(listen);
    let mut cells = match card.heard_cells(stack) {
        Ok(cells) => cells,
        Err(error) => return Finding::skipped("split_cell", format!("cannot list cells: {error}")),
    };
    // The kernel goes on listing a cell whose members have all moved.
    let listened = stack.now() - start;
    let is_live = |cell: &HeardCell| cell.age <= listened;
    cells.retain(|cell| cell.ssid == ssid && (cell.joined || is_live(cell)));
    let show = |cell: &HeardCell| format!("{} on {}", cell.bssid, cell.frequency);
    let (name, ssid) = (&card.name, String::from_utf8_lossy(ssid));
    let Some(own) = cells.iter().find(|cell| cell.joined) else {
        let why = format!("the driver doesn't tell which cell called {ssid:?} it is in");
        return Finding::skipped("split_cell", why);
    };
    let is_other = |cell: &&HeardCell| (cell.bssid, cell.frequency) != (own.bssid, own.frequency);
    let others: Vec<_> = cells.iter().filter(is_other).collect();
    let shown = show(own);
    // Firmware merges without telling the kernel, which goes on showing the BSSID that it left.
    let may_be_stale = abilities.has_own_mac_layer() && !is_live(own);
    match others[..] {
        [] => {
            let whole =
                format!("it is in the cell {ssid:?}, {shown}, and hears no other of that name");
            Finding::fine("split_cell", whole)
        }
        [only] if may_be_stale && only.frequency == own.frequency => {
            let only = show(only);
            if has_neighbors {
                let merged = format!(
                    "it has merged into the cell {ssid:?}, {only}, though its driver shows {shown}"
                );
                return Finding::fine("split_cell", merged);
            }
            Finding::warning(Obstacle::new(
                "split_cell",
                format!(
                    "{name} hears the cell {ssid:?} as {only}, and its driver shows {shown}, which may be out of date"
                ),
                MERGE,
            ))
        }
        _ => {
            let others: Vec<_> = others.into_iter().map(show).collect();
            let others = others.join(", ");
            let split = format!(
                "the cell {ssid:?} is split: {name} is in {shown}, and also hears {others}"
            );
            Finding::problem(Obstacle::new("split_cell", split, MERGE))
        }
    }
}

fn single_hops(stack: &mut dyn Stack, card: &Card) -> Finding {
    if mesh_forwards(stack, card) != Some(true) {
        return Finding::fine(
            "mesh_forwarding",
            "it is in an 802.11s mesh, for single hops",
        );
    }
    let name = &card.name;
    Finding::problem(Obstacle::new(
        "mesh_forwarding",
        format!("802.11s forwards on {name}, which makes distant nodes look like neighbours"),
        format!("run `sudo iw dev {name} set mesh_param mesh_fwding 0`"),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::doctor::Level;
    use crate::linux::Mac;
    use crate::linux::radio::fake::{Driver, Files, Personality};
    use crate::linux::radio::{Cell, Mhz, Supervisor, Width};

    fn joined(files: &Files) -> Driver {
        joined_as(Personality::HWSIM, files)
    }

    fn joined_as(personality: Personality, files: &Files) -> Driver {
        let mut driver = Driver::of(personality);
        driver.country = "DE";
        let cell = Cell::new("field", Mhz(2412), Width::NORMAL, Mode::Ibss).unwrap();
        let mut supervisor = Supervisor::new("wlan0", Some(cell), files.host());
        supervisor.check(&mut driver).unwrap();
        driver.pause(Duration::from_secs(5));
        driver
    }

    /// Each warning and problem, as its level, its id and its words.
    fn faults(driver: &mut Driver, files: &Files) -> Vec<String> {
        let card = driver.card();
        let findings = examine(driver, &files.host(), &card, true).into_iter();
        let show = |f: Finding| format!("{:?} {}: {}: {:?}", f.level, f.check, f.message, f.cure);
        findings
            .filter(|f| f.level != Level::Fine)
            .map(show)
            .collect()
    }

    #[track_caller]
    fn assert_only(faults: &[String], start: &str, cure: &str) {
        let is_it = |fault: &String| fault.starts_with(start) && fault.contains(cure);
        assert!(faults.len() == 1 && is_it(&faults[0]), "{faults:#?}");
    }

    #[test]
    fn a_healthy_card_has_no_faults_and_other_peoples_cells_are_none() {
        let files = Files::new();
        let mut driver = joined(&files);
        driver.cells = vec![("cafe", Mac([2; 6]), 2412)];
        assert_eq!(faults(&mut driver, &files), [""; 0]);
    }

    #[test]
    fn another_cell_of_the_same_name_is_a_split() {
        let files = Files::new();
        let mut driver = joined(&files);
        driver.cells = vec![("field", Mac([2; 6]), 2412)];
        let heard = "also hears 02:02:02:02:02:02 on 2412 MHz";
        assert_only(&faults(&mut driver, &files), "Problem split_cell", heard);
        // Its members move over.
        driver.cells.clear();
        driver.pause(Duration::from_millis(100));
        assert_eq!(faults(&mut driver, &files), [""; 0]);
    }

    #[test]
    fn a_pi_that_has_merged_by_itself_is_not_called_split() {
        let files = Files::new();
        let mut driver = joined_as(Personality::BRCMFMAC, &files);
        driver.cells = vec![("field", Mac([2; 6]), 2412)];
        assert_eq!(faults(&mut driver, &files), [""; 0]);
        driver.cells.push(("field", driver.bssid().unwrap(), 2412));
        assert_only(
            &faults(&mut driver, &files),
            "Problem split_cell",
            "is split",
        );
    }

    #[test]
    fn a_card_without_carrier_is_in_no_cell_yet() {
        let files = Files::new();
        let mut driver = joined_as(Personality::BRCMFMAC, &files);
        driver.lose_carrier();
        assert_only(&faults(&mut driver, &files), "Warning carrier", "dmesg");
    }

    #[test]
    fn network_manager_and_a_hardware_switch_are_named() {
        let files = Files::new();
        let mut driver = joined(&files);
        files.run(50, "NetworkManager");
        files.write("run/NetworkManager/devices/3", "managed=true");
        let cure = "nmcli device set wlan0 managed no";
        assert_only(&faults(&mut driver, &files), "Problem holder", cure);

        let files = Files::new();
        files.write("sys/class/net/wlan0/phy80211/rfkill0/soft", "0");
        files.write("sys/class/net/wlan0/phy80211/rfkill0/hard", "1");
        assert_only(&faults(&mut driver, &files), "Problem rfkill", "switch");
    }

    #[test]
    fn a_card_that_sleeps_in_its_firmware_is_warned_of() {
        let files = Files::new();
        let mut driver = joined(&files);
        driver.power_save = 1;
        assert_eq!(faults(&mut driver, &files), [""; 0]);
        driver.answers_for_anyone = true;
        let cure = "set power_save off";
        assert_only(&faults(&mut driver, &files), "Warning power_saving", cure);
    }

    #[test]
    fn a_card_with_neither_mode_is_of_no_use() {
        let mut driver = Driver::new();
        driver.personality.modes = &[];
        let faults = faults(&mut driver, &Files::new());
        assert_only(&faults[..1], "Problem mode", "another card");
    }
}
