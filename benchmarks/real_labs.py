"""Error bars in labs that differ from their configs: budgeted, detected and cancelled.

python benchmarks/real_labs.py [LABS [CASE ...]]

Each lab has twelve ions whose positions are off by 0.25 µm rms, in a steady gradient of 0.14 nT/µm.
"""

import sys
from functools import partial

import numpy as np
from labs import percent, twelve_ions

import dfs_pulses
from dfs_pulses.campaign.studies import study_worlds
from dfs_pulses.config.world import draw_world

GRADIENT = "5.6 nT"  # over 40 µm


def uncertain(**changes):
    """The config that states what is uncertain, and from which the labs are drawn."""
    tables = twelve_ions(array={"position_std": "0.25 um"}, **changes)
    tables["noise"][1]["mean"] = GRADIENT
    return tables


def played(believed, real, labs, shots):
    """Campaigns that believe one config, in labs drawn from another."""
    worlds = partial(draw_world, dfs_pulses.load_config(real), False)
    return study_worlds(dfs_pulses.load_config(believed), worlds, labs, shots, seed=1)


def total_errors(study):
    return np.abs(study.errors[:, -1]) / np.hypot(study.std[:, -1], study.systematic)


def rms(study):
    return np.sqrt(np.mean(study.errors[:, -1] ** 2, axis=0))


def stated(labs):
    study = dfs_pulses.study(uncertain(), campaigns=labs, shots=40_000, seed=1)
    sigmas = np.sqrt(np.mean((study.errors[:, -1] / study.std[:, -1]) ** 2))
    return (
        f"coverage {percent(study.coverage.values())}; {(~study.reliable).mean():.1%} unreliable; "
        f"the errors are {sigmas:.0f} times the statistical ones"
    )


def checked(labs):
    checks = {"check_share": 0.1}
    study = played(twelve_ions(sensing=checks), uncertain(sensing=checks), labs, 100_000)
    return (
        f"{study.warned.mean():.1%} warn; {(total_errors(study) < 3).all(axis=1).mean():.1%} have "
        f"both signals within three total errors; coverage {percent(study.coverage.values())}"
    )


def checked_clean(labs):
    tables = twelve_ions(sensing={"check_share": 0.1})
    study = dfs_pulses.study(tables, campaigns=labs, shots=100_000, seed=1)
    return (
        f"{study.warned.mean():.1%} warn; {(~study.reliable).mean():.1%} unreliable; "
        f"coverage {percent(study.coverage.values())}; {len(study.plan.warnings)} plan warnings"
    )


def chopped(labs):
    """A detuning of 100 Hz is two fringes for each ion, and about seven for a vertex.

    Wrong positions also scale the signals themselves, which chopping cannot cancel. So the labs
    are played once with those errors, and once with the detunings and the gradient alone.
    """
    clean = dfs_pulses.study(twelve_ions(), campaigns=labs, shots=20_000, seed=1)
    tables = uncertain(sensing={"chop": True}, platform={"detuning_std": "100 Hz"})
    lines = []
    for name, array in (
        ("positions off", tables["array"]),
        ("positions right", twelve_ions()["array"]),
    ):
        study = dfs_pulses.study(tables | {"array": array}, campaigns=labs, shots=20_000, seed=1)
        bars = np.median(study.std[:, -1], axis=0) / np.median(clean.std[:, -1], axis=0)
        lines.append(
            f"\n  {name}: coverage {percent(study.coverage.values())}; rms error "
            f"{np.round(rms(study) / rms(clean), 2)} and statistical error {np.round(bars, 2)} "
            f"times a clean lab's; {(~study.reliable).mean():.1%} unreliable"
        )
    return "".join(lines)


CASES = {case.__name__: case for case in (stated, checked, checked_clean, chopped)}

if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    for name in sys.argv[2:] or CASES:
        print(f"{name} ({count} labs): {CASES[name](count)}", flush=True)
