"""How much of a campaign's time goes to the host, through the real drivers and the emulators.

    python benchmarks/host_overhead.py

Emulated blocks play in no time, so all of the wall time is overhead. Only the emulated playback
and physics are taken off: the emulators' side of the protocols stays in. What a real instrument
needs to load a block is not in it. Exits with status 1 if ion timing loses 1% or more.
"""

import sys
import tempfile
import time
from pathlib import Path

import dfs_pulses
from dfs_drivers.emulators import Bench, emulate

CONFIGS = Path(__file__).parents[1] / "configs"
CASES = [("ion-hdawg", 180_000), ("two-nodes", 180_000), ("nv-pulsestreamer", 500_000)]


def measure(name: str, shots: int) -> tuple[float, int, float, float]:
    """Seconds a shot, blocks, and the host's seconds before the first block and after."""
    path, plays = CONFIGS / f"{name}.toml", []
    play = Bench._play

    def timed(bench, leader):
        start = time.perf_counter()
        play(bench, leader)
        plays.append((start, time.perf_counter() - start))

    Bench._play = timed
    try:
        with emulate(path) as bench, tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            out = Path(folder) / "campaign.dfs"
            result = dfs_pulses.run(path, shots=shots, seed=1, out=out, drivers=bench.drivers)
            end = time.perf_counter()
            settings = dfs_pulses.to_xarray(out)["setting"].values
    finally:
        Bench._play = play
    assert not result.incidents
    durations = [float(program.duration) / 1e9 for program in dfs_pulses.plan(path).programs()]
    shot = sum(durations[setting] for setting in settings) / shots
    first = plays[0][0]
    return shot, len(plays), first - start, end - first - sum(seconds for _, seconds in plays)


def main() -> int:
    print("| Config | Shot | Shots | Blocks | Playing | Start-up | Between blocks | Host's share |")
    print("| --- | --- | --- | --- | --- | --- | --- | --- |")
    missed = False
    for name, shots in CASES:
        shot, blocks, before, between = measure(name, shots)
        share = (before + between) / (before + between + shot * shots)
        missed |= share >= 0.01 and shot > 5e-3
        print(
            f"| `{name}` | {shot * 1e3:.2f} ms | {shots:,} | {blocks} | {shot * shots:.0f} s "
            f"| {before:.1f} s | {between:.1f} s | {share:.2%} |",
            flush=True,
        )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
