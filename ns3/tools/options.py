"""The options of `ns3/run`, and the simulations that they ask for."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from . import scenario, simulator
from .scenario import Error

EXAMPLES = """examples:
  ns3/run --protocol default,ns3-aodv --speed 15 --seed 1-5
  ns3/run --protocol aomdv --movement walk.mov --flows walk.csv
  ns3/run --set receipts=false --flows 30 --rate 4

docs/ns3.md describes the columns and the radio."""
DEFAULT_SECONDS = 100.0
MOST_SEEDS = 1000

Number = TypeVar("Number", int, float)


def within(kind: type[Number], least: float, most: float) -> Callable[[str], Number]:
    def check(text: str) -> Number:
        try:
            if least <= kind(text) <= most:
                return kind(text)
        except ValueError:
            pass
        what = "a whole number" if kind is int else "a number"
        raise argparse.ArgumentTypeError(f"{text} is not {what} from {least} to {most}")

    return check


def area(text: str) -> tuple[float, float]:
    width, _, height = text.partition("x")
    side = within(float, 1, 100_000)
    return side(width), side(height or width)


def seeds(text: str) -> list[int]:
    found: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"(\d{1,18})(?:-(\d{1,18}))?", part)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not 0 < len(span) <= MOST_SEEDS:
            raise argparse.ArgumentTypeError(f"{part} is not a seed, or a range such as 1-5")
        found += span
    return found


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="ns3/run",
        description="Runs a scenario in ns-3, and prints a line of CSV for each protocol and seed.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument_group("routing").add_argument
    add(
        "--protocol",
        action="append",
        metavar="NAME",
        help="a profile, ns3-aodv or ns3-olsr (default: default). A,B runs each;"
        " A+B gives them to the nodes in turn",
    )
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change the profile")
    add("--no-positions", action="store_true", help="nodes don't know where they are")

    add = parser.add_argument_group("movement").add_argument
    add("--nodes", type=within(int, 2, scenario.MOST_NODES), help="how many (default: 30)")
    add("--area", type=area, metavar="M[xM]", help="in metres (default: 1000)")
    add("--speed", type=within(float, 0, 500), help="of random waypoint, in m/s (default: 15)")
    add("--pause", type=within(float, 0, 100_000), help="seconds at each waypoint (default: 0)")
    add("--movement", type=Path, metavar="FILE", help="an ns-2 movement file instead")

    add = parser.add_argument_group("traffic").add_argument
    add("--flows", default="10", metavar="N|FILE", help="how many, or a CSV file (default: 10)")
    add(
        "--rate",
        type=within(float, 0.001, scenario.MOST_RATE),
        help="packets a second in each flow (default: 1)",
    )
    add(
        "--bytes",
        type=within(int, scenario.LEAST_BYTES, scenario.MOST_BYTES),
        help="of UDP payload (default: 512)",
    )

    add = parser.add_argument_group("radio").add_argument
    add(
        "--radio",
        choices=simulator.RADIOS,
        default=simulator.RADIOS[0],
        help="802.11b sends unicasts at 2 Mb/s, and 802.11g at up to 54; both broadcast at 1"
        " (default: 802.11b)",
    )
    add(
        "--silent-driver",
        action="store_true",
        help="manetd gets no signal, bitrate or frame counts, as on a Raspberry Pi's own radio",
    )
    add("--range", type=within(float, 1, 10_000), default=250, help="in metres (default: 250)")
    add(
        "--fading",
        type=within(float, 0.5, 100),
        default=0,
        metavar="M",
        help="make links lossy by Nakagami fading; 1 is Rayleigh's, and more is milder",
    )
    add(
        "--battery",
        type=within(float, 1, 1_000_000),
        default=0,
        metavar="JOULES",
        help="run each node on a battery; an idle radio draws 0.82 W",
    )

    add = parser.add_argument_group("the run").add_argument
    add("--seed", type=seeds, default=[1], help="one, or several as 1,4 or 1-5 (default: 1)")
    add(
        "--time",
        type=within(float, 1, 1_000_000),
        help="simulated seconds (default: 100, or until 5 s after a file's last flow)",
    )
    add(
        "--jobs",
        type=within(int, 1, 1024),
        default=simulator.CORES,
        help="simulations at once (default: one for each core)",
    )
    add(
        "--record",
        type=Path,
        metavar="FOLDER",
        help="keep each run's log, packet fates and pcap files there",
    )

    options = parser.parse_args(words)
    for file, given, replaced in [
        ("--movement", options.movement, ["nodes", "area", "speed", "pause"]),
        ("--flows FILE", not options.flows.isdecimal(), ["rate", "bytes"]),
    ]:
        for name in replaced:
            if given and getattr(options, name) is not None:
                parser.error(f"--{name} can't be used with {file}")
    return options


def jobs_for(options: argparse.Namespace, seed: int) -> list[simulator.Job]:
    recorded = scenario.read_movement(options.movement) if options.movement else None
    nodes = recorded.nodes if recorded else options.nodes or 30
    if options.flows.isdecimal():
        seconds = options.time or DEFAULT_SECONDS
        rate, size = options.rate or 1, options.bytes or 512
        flows = scenario.random_flows(nodes, int(options.flows), rate, size, seconds, seed)
    else:
        flows = scenario.read_flows(Path(options.flows), nodes)
        seconds = options.time or math.ceil(max(flow.stop for flow in flows) + scenario.DRAIN)
    speed = 15 if options.speed is None else options.speed
    movement = recorded or scenario.random_waypoint(
        nodes, options.area or (1000, 1000), speed, options.pause or 0, seconds, seed
    )
    protocols = ",".join(options.protocol or ["default"]).lower().replace(" ", "").split(",")
    if "" in protocols:
        raise Error("--protocol has an empty name")
    if options.silent_driver and any("ns3-aodv" in it.split("+") for it in protocols):
        raise Error("--silent-driver can't be used with ns3-aodv, which always hears of failures")
    return [
        simulator.Job(
            protocol,
            seed,
            movement,
            flows,
            seconds,
            settings=",".join(options.set).replace(" ", ""),
            positions=not options.no_positions,
            silent_driver=options.silent_driver,
            radio=options.radio,
            range=options.range,
            fading=options.fading,
            battery=options.battery,
            record=options.record and options.record / f"{protocol}-{seed}",
        )
        for protocol in protocols
    ]
