"""The contrast that fields cost in the pulses. See "Fields during pulses" in docs/platforms.md."""

from collections.abc import Sequence

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config.groups import Group
from dfs_pulses.sequencing.contrast import detuned
from dfs_pulses.sequencing.contrast.prediction import ZERO_FACTOR
from dfs_pulses.sequencing.contrast.sources import noise_draws
from dfs_pulses.sequencing.preparation import Preparation
from dfs_pulses.sequencing.schedule import Run, Sequencer

DRAWS = 256  # of the noise; they give a contrast to a few parts in 1000
FEWEST_DRAWS = 4  # for many qubits or flips, where the noise averages out anyway
_MOST_SHIFTS = 20_000  # draws times qubits; a large array's loss is a sum of many small ones
_NOTABLE_LOSS = 0.1  # of the contrast


class PulseLoss:
    """The log contrast that the stated noise takes from the pulses of a sequencer's runs.

    The signals are left out, because nobody knows them yet.
    """

    def __init__(self, sequencer: Sequencer) -> None:
        config, controls = sequencer.config, sequencer.controls
        draws = min(DRAWS, max(FEWEST_DRAWS, _MOST_SHIFTS // config.qubits))
        shifts = noise_draws(config, draws, float(controls.flips.lengths.max()))
        readout = detuned.along_z(shifts)
        flipped = detuned.before_pulse(readout, controls, controls.flips, np.pi, shifts)
        x, y, _ = detuned.before_pulse(readout, controls, controls.analyses, np.pi / 2, shifts)
        self._controls = controls
        self._per_flip = np.log((1 - flipped[2].real) / 2 + ZERO_FACTOR)
        self._per_analysis = np.log(np.hypot(x.real, y.real) + ZERO_FACTOR)
        self._in_gate = noise_draws(config, draws, config.platform.gate_time * 1e9)
        self._coherences: dict[Group, Floats] = {}

    def around_flips(self, preparation: Preparation) -> Floats:
        """(draws, groups) the share of the contrast that the preparation and the analysis keep."""
        # The rotations of a preparation cost about as much as flips of their length.
        as_flips = preparation.turning / self._controls.flips.lengths
        kept: Floats = np.exp(preparation.by_group(self._per_analysis + self._per_flip * as_flips))
        for index, group in enumerate(preparation.groups):
            if detuned.gate_is_followed(self._controls, group) and self._in_gate.any():
                kept[:, index] *= self._gate_coherence(preparation, index)
        return kept

    def __call__(self, preparation: Preparation, around_flips: Floats, flips: Ints) -> Floats:
        """(groups,) for a run in which each qubit has this many flips (n,)."""
        kept = (around_flips * np.exp(preparation.by_group(self._per_flip * flips))).mean(axis=0)
        return np.asarray(np.maximum(0.0, -np.log(np.abs(kept) + ZERO_FACTOR)))

    def _gate_coherence(self, preparation: Preparation, index: int) -> Floats:
        """(draws,) the share of a group's GHZ coherence that its gate keeps.

        Only its real part counts. A phase that does not change sign with k turns the fringes of +k
        and -k opposite ways.
        """
        if (group := preparation.groups[index]) not in self._coherences:
            state = detuned.after_gate(preparation, group, self._in_gate)
            coherence = 2 * state[:, 0].conj() * state[:, -1]
            self._coherences[group] = (coherence * np.exp(-1j * preparation.phases[index])).real
        return self._coherences[group]


def gate_warnings(sequencer: Sequencer, runs: Sequence[Run] = ()) -> list[str]:
    """A sentence, if the noise takes much from a gate that is too large for `predict` to follow.

    It is about the groups of these runs, or else about `sequencer.groups`.
    """
    config, controls = sequencer.config, sequencer.controls
    groups = {group for run in runs for group in run.groups} or set(sequencer.groups)
    large = [list(group) for group in groups if len(group) > detuned.EXACT_GATE_QUBITS]
    if not large or not detuned.has_built_in_gate(controls):
        return []
    if config.platform.contrast is not None:  # a measured contrast has that loss in it
        return []
    length = config.platform.gate_time * 1e9
    phases = noise_draws(config, DRAWS, length) * length
    lost = max(1 - np.exp(-detuned.gate_loss(len(x), phases[:, x])).mean() for x in large)
    if lost < _NOTABLE_LOSS:
        return []
    return [
        f"The stated noise may take about {lost:.0%} of the contrast during the entangling gate. "
        f"Beyond {detuned.EXACT_GATE_QUBITS} ions, neither the prediction nor the simulated lab "
        "counts that. Run `calibrate`, or enter a platform.contrast measured under this noise."
    ]
