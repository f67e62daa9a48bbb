"""The share of a campaign in which nothing plays, through the real drivers and the emulators.

    python benchmarks/host_overhead.py [CASE ...]

The clock runs for the whole call of `run`, so planning, connecting and the last commit count too.
Python's imports do not, as a short campaign goes first. Nor does the time that a real instrument
needs to load a block, which is not known.

Fast campaigns play in real time, on emulators in a process of their own. All time beyond the
shots' own counts against the host, even that by which the simulation ended a block late.

Ion campaigns last half an hour, so their blocks play in no time. Only the simulation is taken off
the clock, and the host's work counts in full, though in a lab most of it is done while a block
plays. Their share is an upper bound.

On a virtual machine, "Stolen" is the time for which its processors were kept waiting by the
computer that it runs on. What falls between two blocks counts against the host too.

Exits with status 1 if a share misses its limit. It takes four and a half minutes.
"""

import math
import multiprocessing
import os
import sys
import tempfile
import time
import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np

import dfs_pulses
from dfs_drivers.emulators import emulate

CONFIGS = Path(__file__).parents[1] / "configs"
WARM_UP_SHOTS = 100
SHORT_SHOTS = {"sensing": {"time": "17 us"}, "platform": {"gate_time": "8 us"}}


class Case(NamedTuple):
    example: str
    changes: dict
    shots: int
    real_time: bool
    limit: float


CASES = {
    "ion-hdawg": Case("ion-hdawg", {}, 180_000, False, 0.01),
    "two-nodes": Case("two-nodes", {}, 180_000, False, 0.01),
    "nv-pulsestreamer": Case("nv-pulsestreamer", {}, 500_000, True, 0.01),
    "nv-50us": Case("nv-pulsestreamer", SHORT_SHOTS, 1_000_000, True, 0.05),
}


class Timing(NamedTuple):
    """Seconds of shots, of nothing, and of that nothing for which the simulation is to blame."""

    playing: float
    idle: float
    late: float
    blocks: int


def config_of(case: Case) -> dict:
    text = (CONFIGS / f"{case.example}.toml").read_text("utf-8")
    if sys.platform == "linux":  # an address of our own, since a Pulse Streamer's ports are fixed
        text = text.replace("127.0.0.1", f"127.84.{os.getpid() % 256}.1")
    tables = tomllib.loads(text)
    return tables | {name: tables[name] | keys for name, keys in case.changes.items()}


def timed_run(config: dict, shots: int, drivers: dict | None) -> tuple[float, float]:
    """The seconds that `run` takes, and the seconds for which its shots play."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "campaign.dfs"
        began = time.perf_counter()
        result = dfs_pulses.run(config, shots=shots, seed=1, out=out, drivers=drivers)
        wall = time.perf_counter() - began
        settings = dfs_pulses.to_xarray(out)["setting"].values
    assert result.shots == shots and not result.incidents, result.incidents
    durations = np.array([float(program.duration) / 1e9 for program in result.plan.programs()])
    return wall, float(durations[settings].sum())


def serve(config: dict, pipe) -> None:
    blocks = []
    with emulate(config, in_place=True, real_time=True, listener=blocks.append) as bench:
        pipe.send("serving")
        pipe.recv()
        pipe.send((bench.overrun, len(blocks)))


def in_real_time(config: dict, shots: int) -> Timing:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    server = context.Process(target=serve, args=(config, theirs), daemon=True)
    server.start()
    theirs.close()
    ours.recv()
    wall, playing = timed_run(config, shots, None)
    ours.send("done")
    late, blocks = ours.recv()
    server.join()
    return Timing(playing, wall - playing, late, blocks)


def in_no_time(config: dict, shots: int) -> Timing:
    blocks = []
    with emulate(config, listener=blocks.append) as bench:
        wall, playing = timed_run(config, shots, bench.drivers)
    return Timing(playing, wall - bench.overrun, 0.0, len(blocks))


def stolen_seconds() -> float:
    """Since the system started, over all processors. Only Linux tells."""
    if sys.platform != "linux":
        return math.nan
    return int(Path("/proc/stat").read_text("ascii").split()[8]) / os.sysconf("SC_CLK_TCK")


def main(names: list[str]) -> int:
    if unknown := set(names) - CASES.keys():
        sys.exit(f"no case {', '.join(unknown)}; choose from {', '.join(CASES)}")
    columns = "Case", "Shot", "Shots", "Blocks", "Playing", "Idle", "Of that, emulators", "Stolen"
    print("|", " | ".join(columns), "| Host's share |")
    print("| --- " * (len(columns) + 1) + "|")
    missed = False
    for name in names or CASES:
        case = CASES[name]
        in_no_time(config_of(case), WARM_UP_SHOTS)
        stolen = stolen_seconds()
        timing = (in_real_time if case.real_time else in_no_time)(config_of(case), case.shots)
        share = timing.idle / (timing.idle + timing.playing)
        missed |= share >= case.limit
        print(
            f"| `{name}` | {timing.playing / case.shots * 1e6:,.0f} µs | {case.shots:,} "
            f"| {timing.blocks} | {timing.playing:.0f} s | {timing.idle:.2f} s "
            f"| {timing.late:.2f} s | {stolen_seconds() - stolen:.1f} s | {share:.2%} |",
            flush=True,
        )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
