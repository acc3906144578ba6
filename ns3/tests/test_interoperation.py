"""A chain in which ns-3's own AODV nodes alternate with manetd's."""

import csv

from .simulation import Simulation

CHAIN = [(200 * node, 1000) for node in range(6)]
# Nodes 6 and 7 wait out of range, to stand in for 2 and 3, which run the same protocols.
SPARES = [(400, 0), (600, 2000)]
BREAK, REPAIRED, END = 12, 18, 28


class Interoperation(Simulation):
    def check(self, protocols, leaver, flows):
        """A relay leaves at BREAK, by when a spare has come to stand beside it."""
        spare, x = leaver + 4, CHAIN[leaver][0]
        moves = [(7, spare, x, 1050, 400), (BREAK, leaver, x, 5000, 400)]
        files = self.files(CHAIN + SPARES, [(*flow, END, 4, 512) for flow in flows], moves)
        self.rows("--protocol", protocols, "--record", self.folder, *files)
        with open(self.folder / f"{protocols}-1" / "packets.csv") as file:
            packets = list(csv.DictReader(file))
        for source, _, start in flows:
            for since, until in [(start, BREAK), (REPAIRED, END)]:
                sent = [
                    packet
                    for packet in packets
                    if int(packet["source"]) == source and since <= float(packet["sent_s"]) < until
                ]
                arrived = [packet for packet in sent if packet["delay_ms"]]
                what = f"from node {source}, {since} to {until} s"
                self.assertGreater(len(sent), 20, what)
                self.assertGreaterEqual(len(arrived), 0.95 * len(sent), what)

    def test_routes_form_each_way_and_are_repaired(self):
        for profile in ["default", "aodv"]:
            for leaver in [2, 3]:
                for flows in [[(0, 5, 2)], [(5, 0, 2)], [(0, 5, 2), (5, 0, 3.1)]]:
                    with self.subTest(profile=profile, leaver=leaver, flows=flows):
                        self.check(f"{profile}+ns3-aodv", leaver, flows)
