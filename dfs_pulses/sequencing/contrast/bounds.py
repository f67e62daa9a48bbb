"""A quick floor under the loss of many runs of one vertex, so that few need to be scheduled.

Most qubits of a vertex have k = ±1, and play the same pulses until their analysis pulses are
rounded. So one of each kind stands for all, and a margin covers the rounding: it moves each end by
less than a step of the grid.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import j0

from dfs_pulses.arrays import Floats
from dfs_pulses.sequencing.contrast.losses import losses_of
from dfs_pulses.sequencing.contrast.prediction import FIRST_ZERO
from dfs_pulses.sequencing.filter_function import Timeline
from dfs_pulses.sequencing.flips import SteadyFlips
from dfs_pulses.sequencing.schedule import Sequencer

_SECOND_LOBE = 0.4028  # the most that |J₀| reaches beyond its first zero


def least_losses(
    sequencer: Sequencer, flips: SteadyFlips, vertices: Floats, time: float, cycles: Sequence[int]
) -> Floats:
    """(V, cycles, 2, groups) the log contrast that `vertices` (V, n) and their opposites must lose.

    It does not hold if the qubits' pulses take turns. It leaves out uncertain couplings and dipolar
    neighbours, which only lose more.
    """
    losses, preparation, grid = losses_of(sequencer), flips.preparation, sequencer.controls.grid
    # Each count of cycles and each sign has a row for every kind of qubit in every vertex.
    firsts, kinds = flips.kinds(vertices)
    vertex, qubit = np.divmod(firsts, vertices.shape[1])
    variants, k = 2 * len(cycles), vertices[vertex, qubit]
    signs, counts, analysis = flips.unrounded(
        np.tile(qubit, variants),
        np.tile(np.concatenate([k, -k]), len(cycles)),
        time,
        np.repeat(cycles, 2 * len(k)),
    )
    shape = variants, len(vertices), len(preparation.groups)
    places = np.arange(variants)[:, None], vertex, preparation.labels[qubit]
    timeline = Timeline(signs, np.ravel_multi_index(places, shape).ravel(), math.prod(shape))

    def merged(values: Floats) -> Floats:
        """For each row, the sum of `values` (n,) over the qubits that it stands for."""
        weights = np.tile(values * preparation.playing, len(vertices))
        return np.tile(np.bincount(kinds.ravel(), weights), variants)

    def margin(shifts: Floats) -> Floats:
        """For each group, the most phase that rounding adds."""
        return np.tile(grid * preparation.by_group(np.abs(shifts)), variants * len(vertices))

    # What a single flip and an analysis as the preparation ends would lose, and then the rest.
    once, end = np.ones(vertices.shape[1], dtype=int), preparation.end
    least = timeline.by_group(
        2 * (counts - 1) * merged(losses.per_quarter)
        + (analysis - grid - end) * merged(losses.t2_rates)
        + np.maximum(0, np.abs(signs.steady) - grid) ** 2 * merged(losses.t2_star_rates**2)
    )
    for source in (source for source in losses.sources if source.std):
        shifts = source.coupling * source.std
        rms = np.sqrt(timeline.variances(merged(shifts), source.tau))
        least += np.maximum(0, rms - margin(shifts)) ** 2 / 2
    for line in (line for line in losses.lines if line.scrambled):
        phases = merged(line.peak) * signs.oscillating(line.omega)
        swing = np.hypot(timeline.by_group(phases.real), timeline.by_group(phases.imag))
        lowest, highest = swing - margin(line.peak), swing + margin(line.peak)
        first_lobe = j0(np.clip(lowest, 0, FIRST_ZERO))
        least -= np.log(np.maximum(first_lobe, _SECOND_LOBE * (highest > FIRST_ZERO)))
    at_best = losses.without_noise(preparation, once, end) + losses.in_pulses(preparation, once)
    return np.asarray(np.moveaxis(least.reshape(len(cycles), 2, *shape[1:]), 2, 0) + at_best)
