"""Error against the bound, and coverage, over many seeded campaigns with truths across the range.

python benchmarks/estimator.py [CAMPAIGNS [CASE ...]]
"""

import sys

import numpy as np

import dfs_pulses

SIGNALS = [[0.47, 0.47, 0.70, 0.24], [-0.97, 0.24, -0.34, -0.57]]
NOISE = [[-0.09, -0.36, 0.10, 0.91], [0.80, -0.73, 0.92, 0.12]]
LOW = {"gate_error": 1 - 0.4 ** (1 / 3)}
NV = {
    "preparation": "heralded",
    "species": "nv",
    "gate_error": 0.05,
    "readout": "counts",
    "counts_0": 6.0,
    "counts_1": 1.5,
}
ONE_DETECTOR = {
    "readout": "counts",
    "counts_1": 1.0,
    "gate_error": 0.01,
    "detectors": [[0, 1, 2, 3]],
}
# name: the platform's figures, the lab's true figures, the largest phase in fringes, shots
CASES = {
    "contrast-1": ({}, {}, 0.37, 10_000),
    "contrast-0.4": (LOW, {}, 0.37, 10_000),
    "nv-counts": (NV, {}, 0.37, 10_000),
    "contrast-0.4-configured-as-1": ({}, LOW, 0.37, 10_000),
    "contrast-0.4-2000-shots": (LOW, {}, 0.37, 2000),
    "one-detector": (ONE_DETECTOR, {}, 0.37, 10_000),
    "100-fringes": ({}, {}, 100, 20_000),
    "100-fringes-contrast-0.4": (LOW, {}, 100, 20_000),
}


def config(platform, true_platform, fringes):
    """The paper's second example: three vertices, two signals, strong noise."""
    tables = {
        "signal": [{"name": f"a{i}", "values": row} for i, row in enumerate(SIGNALS)],
        "noise": [{"name": f"b{i}", "values": row, "std": 5} for i, row in enumerate(NOISE)],
        "platform": platform,
        "simulation": {"platform": true_platform},
    }
    widest = 2 * np.abs(dfs_pulses.plan(tables).vertices @ np.transpose(SIGNALS)).sum(axis=1).max()
    for signal in tables["signal"]:
        signal["range"] = float(2 * np.pi * fringes / widest)
    return tables


def main():
    campaigns = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    print("| case | tr(W·MSE) / bound | 95% coverage | wrong fringes |\n| --- | --- | --- | --- |")
    for name in sys.argv[2:] or CASES:
        platform, true_platform, fringes, shots = CASES[name]
        found = dfs_pulses.study(
            config(platform, true_platform, fringes),
            campaigns=campaigns,
            shots=shots,
            seed=1,
            vary_truth=True,
        )
        figures = found.to_dict()
        played = dfs_pulses.plan(config(platform | true_platform, {}, fringes))
        scale = found.plan.merit / played.merit
        coverage = ", ".join(f"{share:.1%}" for share in found.coverage.values())
        print(
            f"| {name} | {scale * found.ratio:.3f} ± {scale * figures['ratio_std']:.3f} "
            f"| {coverage} | {found.wrong_fringes} of {campaigns} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
