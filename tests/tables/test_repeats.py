"""Tables of probabilities, and shots that are marked as not valid."""

from pathlib import Path

import numpy as np
import pytest

import dfs_pulses
from dfs_pulses import InputError

PHASES = 0.2, 0.9, 1.7, 2.5


def write(headings, cells, passes=1):
    """A fringe of contrast 0.9 and offset 0.3 rad. `cells` makes text of a probability."""
    rows = [
        f"{phase},{bits},{cells((1 + sign * 0.9 * np.cos(2 * phase + 0.3)) / 4)}\n"
        for phase in PHASES
        for bits, sign in (("00", 1), ("01", -1), ("10", -1), ("11", 1))
    ]
    Path("scan.csv").write_text(f"phase,bits,{headings}\n" + "".join(rows * passes))
    return "scan.csv"


@pytest.mark.parametrize(
    ("headings", "cells", "passes"),
    [
        ("probability,shots", lambda p: f"{p:.4f},2000", 1),
        ("probability,shots", lambda p: f"{p:.4f},1000", 2),
        ("P,count", lambda p: f"{p:.4f},2000", 1),
        ("share,shots", lambda p: f"{p:.2%},2000", 1),
        ("probability,count", lambda p: f"{p:.3f},{round(2000 * p)}", 1),
        ("count,shots", lambda p: f"{round(2000 * p)},2000", 1),
        ("count", lambda p: round(2000 * p) / 2000 * 2000, 1),
    ],
)
def test_probabilities_with_their_number_of_shots(headings, cells, passes):
    fit = dfs_pulses.fringe(write(headings, cells, passes))
    assert fit.shots == pytest.approx(8000, abs=8)
    assert (fit.contrast, fit.offset) == pytest.approx((0.9, 0.3), abs=0.003)


@pytest.mark.parametrize(
    ("headings", "cells", "message"),
    [
        ("probability", lambda p: f"{p:.4f}", "Add a column `shots`"),
        ("y", lambda p: f"{100 * p:.1f}", "Add a column `shots`"),
        ("probability,shots", lambda p: f"{p / 2:.4f},100", "do not add up to 1"),
        ("probability,shots", lambda p: f"{p:.4f},{round(9 / p)}", "neither this outcome's count"),
        ("size", lambda p: round(2000 * p), "no outcome appears twice"),
    ],
)
def test_probabilities_are_never_taken_for_single_shots(headings, cells, message):
    with pytest.raises(InputError, match=message):
        dfs_pulses.fringe(write(headings, cells))


def test_a_scan_leaves_out_copies_and_shots_that_are_not_valid():
    generator, shot = np.random.default_rng(1), np.arange(900)
    phase = shot % 6 * np.pi / 3
    odd = generator.random(900) > (1 + 0.9 * np.cos(phase)) / 2
    table = np.column_stack([shot, phase, odd | (shot >= 600), shot < 600])
    np.savetxt("all.txt", np.r_[table[:100], table], header="shot phase q0 valid")
    np.savetxt("good.txt", table[:600, 1:3], header="phase q0")
    fit = dfs_pulses.fringe("all.txt")
    assert (fit.shots, fit.contrast) == (600, dfs_pulses.fringe("good.txt").contrast)
    assert [text[:8] for text in fit.warnings] == ["100 rows", "300 shot"]
