"""Where nodes move and what they send: made from a seed, or read from files."""

import csv
import math
import random
import re
from dataclasses import dataclass, fields
from pathlib import Path

MOST_NODES = 5000
# A payload begins with its packet's number, and must fit one frame.
LEAST_BYTES, MOST_BYTES = 4, 2200
MOST_RATE = 10_000
# Flows start in the first seconds, and stop early enough for their last packets to arrive.
START_WITHIN, DRAIN = 10.0, 5.0

NUMBER = r"-?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?"
PLACE = re.compile(rf"\$node_\((\d+)\) set ([XYZ])_ {NUMBER}")
MOVE = re.compile(
    rf'\$ns_ at {NUMBER} "\$node_\((\d+)\) (?:setdest( {NUMBER}){{3}}|set [XYZ]_ {NUMBER})"'
)


class Error(Exception):
    """Something that the user can put right."""


@dataclass(frozen=True)
class Flow:
    """UDP at a constant rate, in packets a second."""

    source: int
    sink: int
    start: float
    stop: float
    rate: float
    bytes: int


@dataclass(frozen=True)
class Movement:
    """The text of an ns-2 movement file."""

    nodes: int
    text: str


def random_waypoint(
    nodes: int, area: tuple[float, float], speed: float, pause: float, seconds: float, seed: int
) -> Movement:
    """Each leg's speed is within a tenth of `speed`, so the mean doesn't decay as time passes."""
    places, moves = [], []
    for node in range(nodes):
        # A generator for each node, so that a longer run begins like a shorter one.
        chance = random.Random(f"movement {seed} {node}")
        here = (chance.uniform(0, area[0]), chance.uniform(0, area[1]))
        for axis, value in zip("XYZ", (*here, 0)):
            places.append(f"$node_({node}) set {axis}_ {value:.3f}\n")
        now = 0.0
        while speed > 0 and now < seconds:
            there = (chance.uniform(0, area[0]), chance.uniform(0, area[1]))
            pace = speed * chance.uniform(0.9, 1.1)
            target = f"{there[0]:.3f} {there[1]:.3f} {pace:.6f}"
            moves.append(f'$ns_ at {now:.6f} "$node_({node}) setdest {target}"\n')
            now += math.dist(here, there) / pace + pause
            here = there
    return Movement(nodes, "".join(places + moves))


def random_flows(
    nodes: int, count: int, rate: float, size: int, seconds: float, seed: int
) -> list[Flow]:
    """No two flows have the same source and sink."""
    if count > nodes * (nodes - 1):
        raise Error(f"{nodes} nodes have only {nodes * (nodes - 1)} pairs for {count} flows")
    chance = random.Random(f"flows {seed}")
    stop = seconds - min(DRAIN, seconds / 4)
    flows: dict[tuple[int, int], Flow] = {}
    while len(flows) < count:
        source, sink = chance.sample(range(nodes), 2)
        start = chance.uniform(0, min(START_WITHIN, seconds / 4))
        flows.setdefault((source, sink), Flow(source, sink, start, stop, rate, size))
    return list(flows.values())


def read_text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise Error(f"can't read {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise Error(f"{path} is not a text file") from error


def read_movement(path: Path) -> Movement:
    """ns-3 skips the lines that it can't read, so they are refused here."""
    lines, placed, nodes = [], set(), 0
    for number, raw in enumerate(read_text(path).splitlines(), 1):
        line = " ".join(raw.split())
        # ns-2's setdest also writes the hop counts that it expects, for its `god_` object.
        if not line or line.startswith("#") or "$god_" in line:
            continue
        match = PLACE.fullmatch(line) or MOVE.fullmatch(line)
        if not match:
            raise Error(f"{path}, line {number}: this is no ns-2 position or setdest: {line[:80]}")
        if match.re is PLACE:
            placed.add((int(match[1]), match[2]))
        nodes = max(nodes, int(match[1]) + 1)
        lines.append(line + "\n")
    if not 2 <= nodes <= MOST_NODES:
        raise Error(f"{path} has {nodes} nodes; it must have 2 to {MOST_NODES}")
    for node in range(nodes):
        if not {(node, "X"), (node, "Y")} <= placed:
            raise Error(f"{path} gives node {node} no first position")
    return Movement(nodes, "".join(lines))


def fault_of(flow: Flow, nodes: int) -> str | None:
    if not (0 <= flow.source < nodes and 0 <= flow.sink < nodes):
        return f"the nodes are 0 to {nodes - 1}"
    if flow.source == flow.sink:
        return "the source is the sink"
    if not 0 <= flow.start < flow.stop < math.inf:
        return "a flow must start at 0 or later, and before it stops"
    if not 0 < flow.rate <= MOST_RATE:
        return f"the rate must be above 0 and at most {MOST_RATE}"
    if not LEAST_BYTES <= flow.bytes <= MOST_BYTES:
        return f"bytes must be from {LEAST_BYTES} to {MOST_BYTES}"
    return None


def read_flows(path: Path, nodes: int) -> list[Flow]:
    rows = csv.DictReader(read_text(path).splitlines(), restval="", skipinitialspace=True)
    columns = [field.name for field in fields(Flow)]
    if not set(columns) <= set(rows.fieldnames or []):
        raise Error(f"{path} must begin with the line {','.join(columns)}")
    flows = []
    for row in rows:
        try:
            source, sink, size = (int(row[name]) for name in ("source", "sink", "bytes"))
            start, stop, rate = (float(row[name]) for name in ("start", "stop", "rate"))
        except ValueError as error:
            raise Error(f"{path}, line {rows.line_num}: {error}") from error
        flows.append(Flow(source, sink, start, stop, rate, size))
        if fault := fault_of(flows[-1], nodes):
            raise Error(f"{path}, line {rows.line_num}: {fault}")
    if not flows:
        raise Error(f"{path} has no flows")
    return flows
