"""The figures of finished runs, kept in a CSV file, and their means."""

import csv
import math
import statistics
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from .simulator import Figures

KEY = "arguments"
# Student's t for a two-sided 95% interval, by the number of runs.
T_95 = {2: 12.706, 3: 4.303, 4: 3.182, 5: 2.776, 6: 2.571, 7: 2.447, 8: 2.365, 9: 2.306, 10: 2.262}


@dataclass(frozen=True)
class Estimate:
    """A mean, and half the width of its 95% interval, which one run doesn't have."""

    mean: float
    margin: float | None


def estimate(values: list[float]) -> Estimate | None:
    if len(values) < 2:
        return Estimate(values[0], None) if values else None
    margin = T_95[len(values)] * statistics.stdev(values) / math.sqrt(len(values))
    return Estimate(statistics.fmean(values), margin)


class Results:
    """A row for each run, under the arguments that repeat it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        rows = csv.DictReader(path.read_text().splitlines() if path.exists() else [])
        self.rows: dict[str, Figures] = {row.pop(KEY): row for row in rows}

    def add(self, arguments: str, figures: Figures) -> None:
        self.rows[arguments] = figures
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_suffix(".new")
        with draft.open("w") as file:
            table = csv.DictWriter(file, [KEY, *figures], lineterminator="\n")
            table.writeheader()
            table.writerows({KEY: key, **row} for key, row in sorted(self.rows.items()))
        draft.replace(self.path)

    def estimate(self, runs: Iterable[str], column: str) -> Estimate | None:
        """None unless every run is there. A run with no value for the column is left out."""
        rows = [self.rows.get(run) for run in runs]
        if None in rows:
            return None
        return estimate([float(row[column]) for row in rows if row and row[column]])

    def difference(self, pairs: Iterable[tuple[str, str]], column: str) -> Estimate | None:
        """Of each run's value less that of the one that it is paired with."""
        rows = [(self.rows.get(one), self.rows.get(other)) for one, other in pairs]
        found = [float(one[column]) - float(other[column]) for one, other in rows if one and other]
        return estimate(found) if len(found) == len(rows) else None
