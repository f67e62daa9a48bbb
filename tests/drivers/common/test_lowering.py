from fractions import Fraction

import numpy as np
import pytest

from dfs_drivers.common.lowering import Limits, Runs, lower, to_runs
from dfs_pulses.errors import InputError
from drivers.rig import CHANNELS, flat, programs, shot


@pytest.mark.parametrize("holds", [False, True])
@pytest.mark.parametrize("sizes", [(32, 16), (24, 1), (8, 2)])
def test_steps_obey_the_limits_and_rebuild_every_sample(sizes, holds):
    rng = np.random.default_rng(1)
    for _ in range(40):
        count = rng.integers(1, 20)
        lengths = np.exp(rng.uniform(0, 6, count)).astype(int)  # from 1 to 400, many of them short
        check_steps(zip(lengths, rng.choice([0, 0, 1, -0.5], count), strict=True), sizes, holds)


def check_steps(runs, sizes, holds):
    (minimum, granule), longest = sizes, 256 if holds else 3
    lengths, levels = np.array([*runs, (minimum, 0)]).T
    lengths[-1] += -lengths.sum() % granule
    edges = np.append(0, np.cumsum(lengths)).astype(int)
    limits = Limits(Fraction(1), minimum, granule, longest, holds)
    lowered = lower([Runs(edges, levels[:, None])], limits)
    output = []
    for step in lowered.programs[0]:
        if step.wave is None:
            assert holds
            assert step.samples <= longest
            samples = [0 if step.zero else output[-1]] * step.samples
        else:
            samples = lowered.waves[step.wave][:, 0].tolist()
        assert len(samples) >= minimum
        assert len(samples) % granule == 0
        assert step.repeats <= (1 if holds else longest)
        output += samples * step.repeats
    assert output == np.repeat(levels, lengths.astype(int)).tolist()


@pytest.mark.parametrize("holds", [False, True])
def test_memory_does_not_grow_with_idle_time_or_equal_programs(holds):
    limits = Limits(Fraction(2), 32, 16, 2**30, holds)

    def stored(cooling, copies):
        shots = [to_runs(x, CHANNELS, limits.rate) for x in programs(1, 8, 3, cooling)]
        return sum(map(len, lower(shots * copies, limits).waves))

    assert stored(16_000, 1) == stored(1_600_000_000, 4) < 3000


@pytest.mark.parametrize(
    ("rate", "granule", "grid", "frame"),
    [("2", 16, 1, 8), ("12/5", 16, 5, 20), ("5/2", 1, 2, 2), ("1/10", 16, 10, 160)],
)
def test_grid_and_frame_are_the_shortest_whole_nanoseconds(rate, granule, grid, frame):
    limits = Limits(Fraction(rate), 32, granule, 1)
    assert (limits.grid, limits.frame) == (grid, frame)


def test_endless_detail_is_refused_before_it_is_sampled():
    edges = np.arange(0, 2 * 10**9, 2000)
    runs = Runs(edges, (np.arange(len(edges) - 1) % 2)[:, None])
    with pytest.raises(InputError, match="waveform memory"):
        lower([runs], Limits(Fraction(1), 2400, 1, 2**20))


def test_a_shot_below_the_minimum_is_refused():
    runs = to_runs(shot(flat(100, sync=1)), CHANNELS, Fraction(1))
    with pytest.raises(InputError, match=r"100 samples.*at least 2400"):
        lower([runs], Limits(Fraction(1), 2400, 1, 2**20))
