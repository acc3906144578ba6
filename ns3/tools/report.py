"""An experiment's results as a Markdown table and as a plot."""

import importlib
import re
from pathlib import Path

from .experiments import DELIVERY, GAIN, Experiment
from .results import Estimate, Results

# A column's title, the factor to its unit, and its decimals.
COLUMNS = {
    "delivered_of_possible": ("In time, %", 100, 1),
    "delivery": ("Delivery, %", 100, 1),
    GAIN: ("Points over its baseline", 100, 1),
    "no_route_drops": ("No-route drops", 1, 0),
    "median_delay_ms": ("Delay, ms", 1, 1),
    "discovery_latency_ms": ("Discovery, ms", 1, 0),
    "discoveries_per_s": ("Discoveries a second", 1, 2),
    "hellos": ("Hellos", 1, 0),
    "control_packets_per_delivered": ("Control packets", 1, 1),
    "control_bytes_per_delivered": ("Control bytes", 1, 0),
    "energy_j": ("Energy, J", 1, 1),
}


def cell(value: Estimate | None, column: str) -> str:
    if value is None:
        return "not run"
    _, factor, decimals = COLUMNS[column]
    parts = [value.mean] if value.margin is None else [value.mean, value.margin]
    return " ± ".join(f"{part * factor:,.{decimals}f}" for part in parts)


def table(experiment: Experiment, results: Results) -> str:
    def figure(point: str, name: str, column: str) -> str:
        runs = experiment.runs(point, name)
        if column != GAIN:
            return cell(results.estimate(runs, column), column)
        if name not in experiment.baselines:
            return ""
        pairs = zip(runs, experiment.runs(point, experiment.baselines[name]))
        return cell(results.difference(pairs, DELIVERY), column)

    def cells(point: str, name: str) -> list[str]:
        return [figure(point, name, column) for column in experiment.columns]

    points, names = experiment.points, experiment.contenders
    titles = [COLUMNS[column][0] for column in experiment.columns]
    if experiment.plotted:
        labels = [experiment.axis, "Protocol"]
        rows = [[point, name, *cells(point, name)] for point in points for name in names]
    else:
        labels = ["Protocol"]
        rows = [[name, *(it for point in points for it in cells(point, name))] for name in names]
        if len(points) > 1:
            titles = [f"{point}: {title.lower()}" for point in points for title in titles]
    lines = ["| " + " | ".join(row) + " |" for row in [labels + titles, *rows]]
    lines.insert(1, "|" + "---|" * len(labels) + "--:|" * len(titles))
    return "\n".join(lines)


def replace_table(page: Path, name: str, text: str) -> None:
    """Rewrites what stands between the page's two comments that bear `name`."""
    between = re.compile(f"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    page.write_text(between.sub(lambda it: f"{it[1]}{text}\n{it[2]}", page.read_text()))


def plot(experiment: Experiment, results: Results, path: Path) -> None:
    # Loaded late, since nothing else needs it.
    importlib.import_module("matplotlib").use("svg")
    pyplot = importlib.import_module("matplotlib.pyplot")
    pyplot.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "manetd", "font.size": 9})
    count = len(experiment.columns)
    rows, across = (2, 3) if count > 4 else (1, count)
    figure, panels = pyplot.subplots(rows, across, figsize=(10, 2.6 * rows), layout="constrained")
    for panel, column in zip(panels.flat, experiment.columns):
        title, factor, _ = COLUMNS[column]
        for name, marker in zip(experiment.contenders, "os^vD"):
            found = [
                (float(point), value.mean * factor, (value.margin or 0) * factor)
                for point in experiment.points
                if (value := results.estimate(experiment.runs(point, name), column))
            ]
            if found:
                xs, ys, margins = zip(*found)
                panel.errorbar(xs, ys, margins, marker=marker, capsize=3, label=name)
        low, high = panel.get_ylim()
        limits = (max(low, 0), min(high, 102)) if factor == 100 else (0, high * 1.05)
        panel.set(title=title, xlabel=experiment.axis, ylim=limits)
        panel.spines[["top", "right"]].set_visible(False)
    lines = panels.flat[0].get_legend_handles_labels()
    panels.flat[across - 1].legend(*lines, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, metadata={"Date": None, "Creator": None})
    pyplot.close(figure)
