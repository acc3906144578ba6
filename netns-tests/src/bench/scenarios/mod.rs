//! The scenarios that need no radio, with their targets.

mod absent;
mod calm;
mod crowds;
mod faults;
mod lossy;
mod networks;
mod radio;
mod shared_air;

use std::time::{Duration, Instant};

use anyhow::Result;

pub use self::radio::RADIO_SCENARIOS;
pub use self::shared_air::AIR_SCENARIOS;
use super::Target::{AtLeast, AtMost};
use super::Unit::{Count, Megabytes, Milliseconds, Percent, Seconds};
use super::{Figure, Load, Scenario, Trial};
use crate::medium::Sent;
use crate::{Flow, FlowReport, Lab};

const fn gap(limit: f64) -> Figure {
    Figure::median("gap", "longest gap", Seconds, AtMost(limit))
}

const fn delivery(label: &'static str, limit: f64) -> Figure {
    Figure::worst("delivery", label, Percent, AtLeast(limit))
}

const LOST: Figure = Figure::worst("lost", "packets lost", Count, AtMost(0.0));
const DUPLICATES: Figure = Figure::worst("duplicates", "duplicates", Count, AtMost(10.0));
/// A cut with longer addresses, or more interfaces, may cost twice the control bytes.
const WIDER_CUT: &[Figure] = &[
    gap(0.1),
    LOST,
    DUPLICATES,
    Figure::median("control", CONTROL, Count, AtMost(2600.0)),
];
const CONTROL: &str = "control bytes/s per node";

/// Every scenario, in the order of the table.
pub static SCENARIOS: &[Scenario] = &[
    Scenario {
        name: "cold-start",
        title: "Cold start",
        load: Load::Alone,
        figures: &[Figure::median(
            "time",
            "time to the first packet",
            Seconds,
            AtMost(0.25),
        )],
        run: calm::cold_start,
    },
    Scenario {
        name: "first-packet",
        title: "First packet",
        load: Load::Light,
        figures: &[
            Figure::median("delay", "delay over five hops", Milliseconds, AtMost(100.0)),
            LOST,
        ],
        run: calm::first_packet,
    },
    Scenario {
        name: "idle",
        title: "Idle",
        load: Load::Light,
        figures: &[
            Figure::worst("control", CONTROL, Count, AtMost(0.0)),
            Figure::median("memory", "resident memory", Megabytes, AtMost(6.0)),
        ],
        run: calm::idle,
    },
    Scenario {
        name: "spread",
        title: "Spread",
        load: Load::Light,
        figures: &[
            Figure::worst("share", "the lesser path's share", Percent, AtLeast(25.0)),
            Figure::worst("next_hops", "kernel next hops", Count, AtLeast(2.0)),
        ],
        run: calm::spread,
    },
    Scenario {
        name: "one-way",
        title: "One-way link",
        load: Load::Light,
        figures: &[delivery("delivery", 99.0)],
        run: lossy::one_way,
    },
    Scenario {
        name: "leipzig",
        title: "Leipzig",
        load: Load::DenseCrowd,
        figures: &[delivery("delivery against the best paths", 97.0)],
        run: crowds::leipzig,
    },
    Scenario {
        name: "cut",
        title: "Cut",
        load: Load::Light,
        figures: &[
            gap(0.1),
            LOST,
            DUPLICATES,
            Figure::median("control", CONTROL, Count, AtMost(1300.0)),
        ],
        run: faults::cut,
    },
    Scenario {
        name: "dead-node",
        title: "Dead node",
        load: Load::Light,
        figures: &[gap(0.1), LOST],
        run: faults::dead_node,
    },
    Scenario {
        name: "fades",
        title: "Fades",
        load: Load::Light,
        figures: &[LOST],
        run: faults::fades,
    },
    Scenario {
        name: "dropping-relay",
        title: "Dropping relay",
        load: Load::Light,
        figures: &[gap(1.0)],
        run: faults::dropping_relay,
    },
    Scenario {
        name: "grey-link",
        title: "Grey link",
        load: Load::Light,
        figures: &[delivery("delivery after 5 s", 99.0)],
        run: lossy::grey_link,
    },
    Scenario {
        name: "steady-loss",
        title: "Steady loss",
        load: Load::Light,
        figures: &[
            delivery("delivery", 97.0),
            Figure::worst("searches", "searches a minute", Count, AtMost(3.0)),
        ],
        run: lossy::steady_loss,
    },
    Scenario {
        name: "mobile",
        title: "Mobile",
        load: Load::Crowd,
        figures: &[delivery("delivery within 1 s", 97.0)],
        run: crowds::mobile,
    },
    Scenario {
        name: "bulk",
        title: "Bulk",
        load: Load::Alone,
        figures: &[Figure::median(
            "throughput",
            "TCP against static routes",
            Percent,
            AtLeast(90.0),
        )],
        run: calm::bulk,
    },
    Scenario {
        name: "one-room",
        title: "One room",
        load: Load::DenseCrowd,
        figures: &[
            delivery("delivery", 99.0),
            Figure::median("control", CONTROL, Count, AtMost(1350.0)),
        ],
        run: crowds::one_room,
    },
    Scenario {
        name: "absent-peers",
        title: "Absent peers",
        load: Load::Crowd,
        figures: &[gap(0.3)],
        run: absent::peers,
    },
    Scenario {
        name: "absent-sink",
        title: "Absent sink",
        load: Load::Light,
        figures: &[delivery("first packets to live nodes", 100.0)],
        run: absent::sink,
    },
    Scenario {
        name: "cut-ipv6",
        title: "Cut over IPv6",
        load: Load::Light,
        figures: WIDER_CUT,
        run: networks::cut_ipv6,
    },
    Scenario {
        name: "cut-cable",
        title: "Cut across two interfaces",
        load: Load::Light,
        figures: WIDER_CUT,
        run: networks::cut_cable,
    },
    Scenario {
        name: "cut-gateway",
        title: "Cut towards a gateway",
        load: Load::Light,
        figures: WIDER_CUT,
        run: networks::cut_gateway,
    },
    Scenario {
        name: "lost-gateway",
        title: "Lost gateway",
        load: Load::Light,
        figures: &[Figure::worst("gap", "longest gap", Seconds, AtMost(2.0))],
        run: networks::lost_gateway,
    },
    Scenario {
        name: "late-node",
        title: "Late node",
        load: Load::Light,
        figures: &[
            Figure::worst("time", "time to a default route", Seconds, AtMost(2.0)),
            Figure::median(
                "control",
                "idle control bytes/s per node",
                Count,
                AtMost(73.0),
            ),
        ],
        run: networks::late_node,
    },
];

/// Records the mean of the nodes' control bytes a second over the next `seconds`.
fn record_control(trial: &mut Trial, lab: &Lab, seconds: u64) -> Result<()> {
    let (before, started) = (lab.counters()?, Instant::now());
    std::thread::sleep(Duration::from_secs(seconds));
    let counted = lab.counters()?.since(&before);
    let nodes = lab
        .nodes()
        .iter()
        .filter(|it| it.daemon_id().is_some() || !trial.router.is_manetd());
    let node_seconds = started.elapsed().as_secs_f64() * nodes.count() as f64;
    trial.record("control", counted.control().bytes as f64 / node_seconds);
    let kind = |pick: fn(&Sent) -> crate::medium::Count| {
        let sum = counted
            .sent
            .iter()
            .map(pick)
            .reduce(|a, b| a + b)
            .unwrap_or_default();
        let (packets, bytes) = (sum.packets as f64, sum.bytes as f64);
        format!(
            "{:.0} B in {:.1}",
            bytes / node_seconds,
            packets / node_seconds
        )
    };
    let (routing, echo, arp) = (
        kind(|s| s.routing),
        kind(|s| s.echo),
        kind(|s| s.resolution),
    );
    trial.note(format_args!(
        "a node a second: routing {routing} packets, echo {echo}, ARP and ND (not counted) {arp}"
    ));
    Ok(())
}

/// Finishes counted flows and notes their losses.
fn finish_all(trial: &mut Trial, lab: &Lab, flows: Vec<Flow>) -> Result<Vec<FlowReport>> {
    let finish = |flow: Flow| {
        let (spec, report) = (flow.spec(), flow.finish()?);
        trial.note_flow(lab, (spec.source, spec.sink), &report);
        Ok(report)
    };
    flows.into_iter().map(finish).collect()
}

fn percent_delivered(reports: &[FlowReport]) -> f64 {
    let sum = |count: fn(&FlowReport) -> usize| reports.iter().map(count).sum::<usize>() as f64;
    100.0 * sum(FlowReport::delivered) / sum(FlowReport::sent).max(1.0)
}
