"""What `ns3/run` reports, and what it refuses."""

from tools.experiments import PROFILES

from .simulation import Simulation

LINE = [(0, 0), (200, 0), (400, 0), (600, 0)]


class Figures(Simulation):
    def test_a_short_mobile_run_delivers_more_than_aodv(self):
        ours, theirs = self.rows("--protocol", "default,ns3-aodv", "--speed", 30, "--time", 30)
        self.assertEqual((ours["sent"], ours["possible"]), (theirs["sent"], theirs["possible"]))
        self.assertGreater(float(ours["delivered_of_possible"]), 0.9)
        self.assertGreater(float(ours["delivery"]), float(theirs["delivery"]))

    def test_every_protocol_crosses_a_line_and_is_measured(self):
        protocols = [*PROFILES, "ns3-aodv", "ns3-olsr"]
        files = self.files(LINE, [(0, 3, 15, 25, 2, 512)])
        rows = self.rows("--protocol", ",".join(protocols), *files)
        self.assertEqual([row["protocol"] for row in rows], protocols)
        for row in rows:
            with self.subTest(row["protocol"]):
                self.assertEqual((row["sent"], row["delivered_of_possible"]), ("20", "1"))
                # Three frames of 576 bytes at 2 Mb/s.
                self.assertGreater(float(row["median_delay_ms"]), 6.9)
                self.assertLess(0, int(row["hellos"]))
                self.assertLessEqual(int(row["hellos"]), int(row["control_packets"]))
                self.assertGreater(float(row["energy_j"]), 0)
                searches = row["protocol"] != "ns3-olsr"
                self.assertEqual(row["discovery_latency_ms"] != "", searches)

    def test_the_radio_reaches_as_far_as_a_path_is_counted(self):
        files = self.files([(0, 0), (249, 0), (500, 0)], [(1, to, 1, 6, 1, 512) for to in (0, 2)])
        for row in self.rows("--protocol", "default,ns3-aodv", "--time", 60, *files):
            counts = [row[name] for name in ("sent", "possible", "delivered", "no_route_drops")]
            self.assertEqual(counts, ["10", "5", "5", "5"], row["protocol"])

    def test_an_idle_mesh_falls_silent(self):
        files = self.files(LINE, [(0, 3, 1, 5, 2, 512)])
        soon, late = (self.rows("--time", seconds, *files)[0] for seconds in (20, 200))
        self.assertEqual(soon["control_packets"], late["control_packets"])

    def test_a_flat_battery_ends_delivery(self):
        files = self.files(LINE, [(0, 3, 1, 41, 1, 512)])
        (row,) = self.rows("--battery", 20, *files)
        self.assertIn(int(row["delivered"]), range(15, 26))

    def test_a_seed_repeats_itself(self):
        scenario = ["--nodes", 8, "--area", 500, "--time", 10, "--fading", 2]
        one, again, other = self.rows(*scenario, "--seed", "1,1,2")
        self.assertEqual(one, again)
        self.assertNotEqual(one["control_bytes"], other["control_bytes"])


class BadInput(Simulation):
    def refuses(self, words, cause):
        done = self.call(*words)
        self.assertNotEqual(done.returncode, 0)
        self.assertIn(cause, done.stderr)
        self.assertNotIn("Traceback", done.stderr)

    def test_options(self):
        for words, cause in [
            ("--protocol dsr", 'no profile "dsr"'),
            ("--set recipts=false", "unknown field `recipts`"),
            ("--set max_paths=9", "max_paths must be from 1 to 8"),
            ("--nodes 1", "from 2 to"),
            ("--speed nan", "is not a number"),
            ("--seed 5-1", "is not a seed"),
            ("--nodes 2 --flows 3", "only 2 pairs"),
            ("--flows missing.csv", "can't read missing.csv"),
            ("--movement any.mov --speed 3", "--speed can't be used with --movement"),
            ("--radio 802.11n", "invalid choice"),
            ("--silent-driver --protocol aodv,default+ns3-aodv", "can't be used with ns3-aodv"),
        ]:
            with self.subTest(words):
                self.refuses(words.split(), cause)

    def test_files(self):
        self.refuses(self.files(LINE, [(0, 4, 1, 5, 1, 512)]), "line 2: the nodes are 0 to 3")
        self.refuses(self.files(LINE, [(0, 3, 1, 5, 0, 512)]), "line 2: the rate must be")
        flows = [(0, 3, 1, 5, 1, 512)]
        self.refuses(self.files(LINE, flows, [(1, 0, "far", 0, 1)]), "line 9: this is no ns-2")
        self.refuses(self.files(LINE, flows, [(1, 4, 0, 0, 1)]), "node 4 no first position")
