"""How often `fringe`'s 95% intervals hold the true contrast, and how often it doubts a good scan.

python benchmarks/fringe_coverage.py [SCANS]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import dfs_pulses

CONTRASTS = (0.5, 0.8, 0.9, 0.93, 0.95, 0.98, 0.99, 1.0)
# Phases, shots at each, and whether a phase lies on the fringe's peak, which is the hardest case.
SCANS = ((8, 50, False), (8, 100, True), (32, 100, False), (200, 1, False))


def simulate(path: Path, generator: np.random.Generator, scan: tuple, contrast: float) -> None:
    phases, shots, on_peak = scan
    phase = np.arange(phases) * 2 * np.pi / phases
    offset = 0 if on_peak else generator.uniform(-np.pi, np.pi)
    even = generator.binomial(shots, (1 + contrast * np.cos(phase + offset)) / 2)
    rows = np.column_stack([np.tile(phase, 2), np.repeat([0, 1], phases), [*even, *shots - even]])
    np.savetxt(path, rows, header="phase q0 count")


def main(repeats: int) -> None:
    generator = np.random.default_rng(0)
    print("phases x shots, on peak", *CONTRASTS, "doubted", sep="\t")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "scan.txt"
        for scan in SCANS:
            covered, doubted = np.zeros(len(CONTRASTS)), 0
            for index, contrast in [*enumerate(CONTRASTS)] * repeats:
                simulate(path, generator, scan, contrast)
                fit = dfs_pulses.fringe(path)
                covered[index] += abs(fit.contrast - contrast) <= 1.96 * fit.contrast_std
                doubted += not fit.reliable
            shares = [f"{count / repeats:.1%}" for count in covered]
            print(scan, *shares, f"{doubted / repeats / len(CONTRASTS):.2%}", sep="\t", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 500)
