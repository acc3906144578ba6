"""The cause of each lost packet, from the files that `ns3/run --record` keeps."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

CAUSES = {
    "first": "the radio gave up, on a path that a search had found",
    "spare": "the radio gave up, within 2 s of a move to a spare path",
    "collision": "the radio gave up, and the link wasn't taken for lost",
    "queue": "a queue overflowed, or held it too long",
    "relay": "a relay had no route",
    "source": "the source found no route",
}
FRAME = re.compile(r"(\S+) (\S+) (queues|delivers|fails|discards) (\S+) \d+ Data (\d+)")
MOVE = re.compile(r"(\S+) \S+ says traffic to (\S+) now goes .*: the (link to|path broke)")
BREAK = re.compile(r"(\S+) (\S+) says the link to (\S+) has stopped answering")
# A link is taken for lost within this time of a failed frame, if at all.
VERDICT_S = 1
SPARE_S = 2


def address(node: int) -> str:
    return f"10.77.{(node + 1) // 256}.{(node + 1) % 256}"


def causes(log: Iterable[str], packets: Iterable[dict[str, str]]) -> Counter[str]:
    """Counts the packets that were `sent`, and the lost ones by the keys of CAUSES."""
    last: dict[str, tuple[float, str, str, str]] = {}
    moves: dict[str, list[float]] = {}
    breaks: dict[tuple[str, str], list[float]] = {}
    for line in log:
        if it := FRAME.match(line):
            last[it[5]] = (float(it[1]), it[2], it[3], it[4])
        elif it := MOVE.match(line):
            moves.setdefault(it[2], []).append(float(it[1]))
        elif it := BREAK.match(line):
            breaks.setdefault((it[2], it[3]), []).append(float(it[1]))

    def cause(packet: dict[str, str]) -> str:
        if packet["packet"] not in last:
            return "source"
        time, sender, verb, receiver = last[packet["packet"]]
        if verb != "fails":
            return "relay" if verb == "delivers" else "queue"
        if not any(abs(at - time) < VERDICT_S for at in breaks.get((sender, receiver), [])):
            return "collision"
        moved = moves.get(address(int(packet["sink"])), [])
        return "spare" if any(0 < time - at < SPARE_S for at in moved) else "first"

    counts: Counter[str] = Counter()
    for packet in packets:
        counts["sent"] += 1
        if not packet["delay_ms"]:
            counts[cause(packet)] += 1
    return counts


def of_run(folder: Path) -> Counter[str]:
    with (folder / "log.txt").open() as log, (folder / "packets.csv").open() as packets:
        return causes(log, csv.DictReader(packets))
