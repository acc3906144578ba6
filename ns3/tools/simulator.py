"""Building the simulator, and running many simulations at once."""

import fcntl
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import astuple, dataclass
from pathlib import Path

from .scenario import Error, Flow, Movement

HOME = Path(__file__).resolve().parent.parent
PROGRAM = HOME / "build" / "simulate"
CORES = len(os.sched_getaffinity(0))
RADIOS = ("802.11b", "802.11g")

Figures = dict[str, str]


@dataclass(frozen=True)
class Job:
    """One simulation."""

    protocol: str
    seed: int
    movement: Movement
    flows: Sequence[Flow]
    seconds: float
    settings: str = ""
    positions: bool = True
    silent_driver: bool = False
    radio: str = RADIOS[0]
    range: float = 250
    fading: float = 0
    battery: float = 0
    record: Path | None = None


def build() -> None:
    PROGRAM.parent.mkdir(exist_ok=True)
    if not PROGRAM.exists():
        print("Building the simulator; the first time takes a minute or two", file=sys.stderr)
    with open(PROGRAM.parent / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        command = ["make", "--silent", f"--jobs={CORES}", f"--directory={HOME}"]
        if subprocess.run(command, stdout=sys.stderr).returncode != 0:
            raise Error("the build failed; it needs cargo, g++ and ns-3.37 (Debian's libns3-dev)")


def tidy(value: str) -> str:
    number = float(value)
    if number != number:
        return ""
    return str(int(number)) if number.is_integer() else f"{number:.4f}"


class Run:
    """A job's process."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.progress = 0.0
        self.process: subprocess.Popen[str] | None = None
        self.abandoned = False

    def command(self, movement: str) -> list[str]:
        job = self.job
        options = {
            "protocol": job.protocol,
            "settings": job.settings,
            "positions": int(job.positions),
            "nodes": job.movement.nodes,
            "movement": movement,
            "silent-driver": int(job.silent_driver),
            "radio": job.radio,
            "range": job.range,
            "fading": job.fading,
            "battery": job.battery,
            "time": job.seconds,
            "seed": job.seed,
            "record": job.record or "",
        }
        return [str(PROGRAM), *(f"--{key}={it}" for key, it in options.items() if it != "")]

    def finish(self) -> Figures:
        figures, complaints = {}, []
        with tempfile.NamedTemporaryFile("w") as movement, tempfile.TemporaryFile("w+") as flows:
            print(self.job.movement.text, file=movement, flush=True)
            flows.writelines(" ".join(map(str, astuple(flow))) + "\n" for flow in self.job.flows)
            flows.seek(0)
            with subprocess.Popen(
                self.command(movement.name),
                stdin=flows,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
            ) as process:
                self.process = process
                if self.abandoned:
                    process.kill()
                for line in process.stdout or []:
                    match line.split():
                        case ["progress", share]:
                            self.progress = float(share)
                        case ["figure", name, value]:
                            figures[name] = tidy(value)
                        case _:
                            complaints.append(line.strip())
        if process.returncode != 0:
            why = " ".join(complaints) or f"the simulator ended with status {process.returncode}"
            raise Error(f"{self.job.protocol}, seed {self.job.seed}: {why}")
        return figures

    def abandon(self) -> None:
        self.abandoned = True
        if self.process:
            self.process.kill()


class Progress:
    """One line that is rewritten on a terminal, and a line now and then elsewhere."""

    def __init__(self, runs: Sequence[Run]) -> None:
        self.runs = runs
        self.began = self.shown = time.monotonic()
        self.live = sys.stderr.isatty()

    def show(self) -> None:
        now = time.monotonic()
        if not self.live and now - self.shown < 10:
            return
        self.shown = now
        share = sum(run.progress for run in self.runs) / len(self.runs)
        done = sum(run.progress == 1 for run in self.runs)
        line = f"{share:4.0%}, {done} of {len(self.runs)} runs done, {now - self.began:.0f} s"
        print(line, end="\r" if self.live else "\n", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self.live:
            print("\x1b[K", end="", file=sys.stderr, flush=True)


def simulate(jobs: Sequence[Job], at_once: int = CORES) -> Iterator[Figures]:
    """Yields each job's figures, in the jobs' order."""
    runs = [Run(job) for job in jobs]
    progress = Progress(runs)
    pool = ThreadPoolExecutor(at_once)
    try:
        for future in [pool.submit(run.finish) for run in runs]:
            while not wait([future], timeout=0.25).done:
                progress.show()
            progress.clear()
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for run in runs:
            run.abandon()
