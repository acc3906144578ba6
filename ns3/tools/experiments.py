"""The experiments of docs/evaluation.md, as arguments to `ns3/run`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

SEEDS = range(1, 6)
PAIRED_SEEDS = range(1, 11)
# `default` is chosen on seeds that no published comparison uses.
TUNING_SEEDS = range(101, 106)
PROFILES = "default aodv aomdv enhanced-aomdv aomdv-ber fail-safe rfta re-aodv".split()
# Stands for the folder of movement files, so that results don't depend on where it is.
MOBILITY = "MOBILITY"

TIMELY, DELIVERY, DROPS = "delivered_of_possible", "delivery", "no_route_drops"
DELAY, CONTROL, ENERGY = "median_delay_ms", "control_packets_per_delivered", "energy_j"
CONTROL_BYTES = "control_bytes_per_delivered"
LATENCY, FREQUENCY = "discovery_latency_ms", "discoveries_per_s"
# Delivery less that of the contender's baseline, seed by seed.
GAIN = "gain"

MECHANISMS_OFF = {
    "multipath": "--set max_paths=1 --set max_replies=1",
    **{
        setting: f"--set {setting}=false"
        for setting in (
            "spread keep_alive adaptive_flood shared_search fail_safe preemptive improve"
            " local_update"
            " adaptive_hellos receipts data_cache resend_missing audit geographic foresight"
        ).split()
    },
    "link measures": "--set metric=hops",
    "positions": "--no-positions",
}


@dataclass(frozen=True)
class Experiment:
    """Each contender is run at each point, once for each of the point's scenarios."""

    name: str
    axis: str
    points: dict[str, list[str]]
    contenders: dict[str, str]
    columns: Sequence[str]
    plotted: bool = True
    baselines: dict[str, str] = field(default_factory=dict)

    def runs(self, point: str, contender: str) -> list[str]:
        return [f"{self.contenders[contender]} {scenario}" for scenario in self.points[point]]

    def all_runs(self) -> list[str]:
        cells = ((point, name) for point in self.points for name in self.contenders)
        return [run for cell in cells for run in self.runs(*cell)]


def protocols(*names: str) -> dict[str, str]:
    return {name: f"--protocol {name}" for name in names}


def seeded(scenario: str, seconds: int, seeds: Sequence[int] = SEEDS) -> list[str]:
    return [f"{scenario} --time {seconds} --seed {seed}" for seed in seeds]


def small(speed: float = 15, flows: int = 10, rate: float = 1) -> str:
    """Enhanced_AOMDV's scenario: 30 nodes on a square kilometre."""
    return f"--speed {speed} --flows {flows} --rate {rate}"


def growing(nodes: int) -> str:
    """The fail-safe paper gives no area. This one keeps about ten neighbours in range."""
    side = round(math.sqrt(nodes * math.pi * 150**2 / 10))
    return f"--nodes {nodes} --area {side} --range 150 --speed 10 --flows 50"


def experiments(full: bool) -> list[Experiment]:
    """`full` has the papers' own lengths, sizes and points, and takes days of processor time."""

    def sweep(short: Sequence[float], whole: Sequence[float]) -> Sequence[float]:
        return whole if full else short

    def length(short: int, whole: int) -> int:
        return whole if full else short

    def files(speed: int) -> list[str]:
        stems = (f"{MOBILITY}/n30_v{speed}_s{seed}" for seed in (1, 2, 3))
        return [f"--movement {stem}.mov --flows {stem}.csv" for stem in stems]

    long = length(60, 1000)

    def by_speed(short: Sequence[float], seeds: Sequence[int] = SEEDS) -> dict[str, list[str]]:
        speeds = sweep(short, [1, 5, 10, 15, 20, 25, 30, 35, 40])
        return {f"{speed}": seeded(small(speed=speed), long, seeds) for speed in speeds}

    speeds = by_speed([5, 15, 40])
    baselines = {"aomdv": "aodv", "enhanced-aomdv": "aomdv", "re-aodv": "aodv", "fail-safe": "aodv"}
    enhanced = protocols("aomdv", "enhanced-aomdv")
    its_columns = [DELIVERY, DROPS, "hellos", CONTROL, LATENCY, FREQUENCY]
    loaded = small(flows=30, rate=4)
    crowd = "--nodes 100 --flows 30" if full else "--nodes 50 --flows 10"
    tuning = TUNING_SEEDS if full else TUNING_SEEDS[:3]
    return [
        Experiment(
            "mobility",
            "Speed, m/s",
            speeds,
            {
                "default, no positions": "--protocol default --no-positions",
                "default, silent driver too": "--protocol default --no-positions --silent-driver",
                **protocols("default", "ns3-aodv", "ns3-olsr"),
            },
            [TIMELY, DELAY, CONTROL, CONTROL_BYTES],
        ),
        Experiment(
            "recorded",
            "Speed, m/s",
            {f"{speed}": files(speed) for speed in (5, 15, 40)},
            protocols("default", "ns3-aodv", "ns3-olsr"),
            [TIMELY],
            plotted=False,
        ),
        Experiment(
            "paired",
            "Speed",
            {f"{speed} m/s": runs for speed, runs in by_speed([15, 40], PAIRED_SEEDS).items()},
            protocols("aodv", *baselines),
            [DELIVERY, GAIN, "hellos"],
            plotted=False,
            baselines=baselines,
        ),
        Experiment(
            "load",
            "Load",
            {"30 x 4": seeded(loaded, length(40, 300))},
            protocols(*PROFILES, "ns3-aodv"),
            [DELIVERY, TIMELY, DELAY, CONTROL, CONTROL_BYTES],
            plotted=False,
        ),
        Experiment("enhanced-speed", "Speed, m/s", speeds, enhanced, its_columns),
        Experiment(
            "enhanced-rate",
            "Packets a second",
            {
                f"{rate}": seeded(small(rate=rate), long)
                for rate in sweep([0.25, 1, 4], [0.25, 0.5, 1, 2, 4, 8])
            },
            enhanced,
            its_columns,
        ),
        Experiment(
            "enhanced-connections",
            "Flows",
            {
                f"{flows}": seeded(small(flows=int(flows)), long)
                for flows in sweep([5, 10, 30], [5, 10, 15, 20, 25, 30])
            },
            enhanced,
            its_columns,
        ),
        Experiment(
            "aomdv-ber",
            "Flows",
            {
                f"{flows}": seeded(
                    f"--nodes 36 --speed 0 --fading 1 --flows {flows}", length(60, 180)
                )
                for flows in sweep([5, 20], [5, 10, 15, 20])
            },
            protocols("aodv", "aomdv", "aomdv-ber"),
            [DELIVERY, DROPS, DELAY, ENERGY],
        ),
        Experiment(
            "rfta",
            "Speed, m/s",
            {
                f"{speed}": seeded(f"{crowd} --rate 3 --pause 1 --speed {speed}", length(40, 300))
                for speed in sweep([10, 50], [10, 20, 30, 40, 50])
            },
            protocols("aomdv", "rfta"),
            [DELIVERY, DELAY, CONTROL],
        ),
        Experiment(
            "re-aodv",
            "Speed, m/s",
            speeds,
            protocols("aodv", "re-aodv"),
            [DELIVERY, DELAY, FREQUENCY, CONTROL],
        ),
        Experiment(
            "fail-safe",
            "Nodes",
            {
                f"{nodes}": seeded(growing(int(nodes)), length(30, 400), SEEDS[:3])
                for nodes in sweep([50, 100], [100, 200, 400, 600, 800, 1000])
            },
            {
                **protocols("aodv", "fail-safe"),
                "fail-safe, one copy": "--protocol fail-safe --set request_copies=1",
            },
            [DELIVERY, DELAY, CONTROL],
        ),
        Experiment(
            "ablation",
            "Scenario",
            {
                "40 m/s": seeded(small(speed=40), length(40, 300), tuning),
                "Load": seeded(loaded, length(30, 300), tuning),
            },
            {
                "default": "--protocol default",
                **{f"no {name}": f"--protocol default {it}" for name, it in MECHANISMS_OFF.items()},
            },
            [TIMELY, CONTROL],
            plotted=False,
        ),
    ]
