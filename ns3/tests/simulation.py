"""Running `ns3/run` as a user does."""

import csv
import subprocess
import tempfile
import unittest
from pathlib import Path

RUN = Path(__file__).resolve().parent.parent / "run"


class Simulation(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def call(self, *words):
        return subprocess.run([RUN, *map(str, words)], capture_output=True, text=True)

    def rows(self, *words):
        done = self.call(*words)
        self.assertEqual(done.returncode, 0, done.stderr)
        return list(csv.DictReader(done.stdout.splitlines()))

    def files(self, places, flows, moves=()):
        """The options for nodes at `places`, with moves of (time, node, x, y, speed)."""
        movement, traffic = self.folder / "nodes.mov", self.folder / "flows.csv"
        lines = [
            f"$node_({node}) set {axis}_ {value}"
            for node, place in enumerate(places)
            for axis, value in zip("XY", place)
        ]
        lines += ['$ns_ at {} "$node_({}) setdest {} {} {}"'.format(*move) for move in moves]
        movement.write_text("\n".join(lines))
        rows = ["source,sink,start,stop,rate,bytes", *(",".join(map(str, it)) for it in flows)]
        traffic.write_text("\n".join(rows))
        return ["--movement", movement, "--flows", traffic]
