"""The rates at which a radio sends, and what its driver tells the engine."""

import struct

from .simulation import Simulation

PAIR = [(0, 0), (100, 0)]
FLOW = (0, 1, 1, 6, 20, 512)


def data_rates(capture):
    """The Mb/s of the broadcast and of the unicast data frames in one of ns-3's pcap files."""
    broadcasts, unicasts = [], []
    rest = capture.read_bytes()[24:]
    while rest:
        (length,) = struct.unpack_from("<I", rest, 8)
        record, rest = rest[16 : 16 + length], rest[16 + length :]
        # Radiotap, whose first fields are the time, the flags and the rate.
        header_length, half_megabits = struct.unpack_from("<2xH13xB", record)
        frame = record[header_length:]
        is_data, to_group = frame[0] == 0x08, frame[4] & 1
        if is_data:
            (broadcasts if to_group else unicasts).append(half_megabits / 2)
    return broadcasts, unicasts


class Radio(Simulation):
    def record(self, *words):
        (row,) = self.rows("--record", self.folder, *words)
        return row, self.folder / "default-1"

    def rates(self, *words):
        _, kept = self.record(*words, *self.files(PAIR, [FLOW]))
        return data_rates(min(kept.glob("*.pcap")))

    def test_the_default_broadcasts_at_1_and_unicasts_at_2(self):
        self.assertEqual([set(it) for it in self.rates()], [{1}, {2}])

    def test_802_11g_broadcasts_at_1_and_suits_unicasts_to_the_link(self):
        broadcasts, near = self.rates("--radio", "802.11g")
        _, far = self.rates("--radio", "802.11g", "--range", 101)
        self.assertEqual(set(broadcasts), {1})
        near, far = (max(set(it), key=it.count) for it in (near, far))
        self.assertGreater(far, 11)
        self.assertGreater(near, far)

    def test_802_11g_has_the_same_range(self):
        files = self.files([(0, 0), (249, 0), (500, 0)], [(1, to, 1, 6, 1, 512) for to in (0, 2)])
        (row,) = self.rows("--radio", "802.11g", *files)
        self.assertEqual([row[it] for it in ("sent", "possible", "delivered")], ["10", "5", "5"])

    def test_a_silent_driver_reports_nothing_even_of_a_broken_link(self):
        files = self.files(PAIR, [FLOW], [(4, 1, 1000, 0, 400)])

        def run(*words):
            row, kept = self.record("--no-positions", "--fading", 1, *words, *files)
            verbs = {line.split()[2] for line in (kept / "log.txt").read_text().splitlines()}
            self.assertLessEqual({"delivers", "fails"}, verbs)
            return "reads" in verbs, int(row["receipts"])

        (told, receipts), (told_if_silent, receipts_if_silent) = run(), run("--silent-driver")
        self.assertEqual((told, told_if_silent), (True, False))
        # An engine that is told of retries on a slow radio asks for fewer.
        self.assertGreater(receipts_if_silent, receipts)
