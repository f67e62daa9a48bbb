"""The losses that a planner can weigh before it has chosen groups, in a form that it can sum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.sequencing.contrast.losses import losses_of
from dfs_pulses.sequencing.preparation import dipolar
from dfs_pulses.sequencing.schedule import Sequencer


@dataclass(frozen=True)
class ContrastTerms:
    """A group's log contrast with the fewest flips, no wait outside the window, and no noise.

    No run of a group that the config allows has more.

    Attributes:
        by_size: (n + 1,) what a group of that many qubits has from its gate. It is -∞ for a size
            that the platform cannot entangle.
        per_qubit: (n,) what each qubit adds, from its pulses, T2 and presence; at most 0.
        quadratic: (n,) each qubit's loss from T2* at k = ±1. It goes as k².
    """

    by_size: Floats
    per_qubit: Floats
    quadratic: Floats

    def log_contrast(self, group: Sequence[int], k: Floats | None = None) -> float:
        """Of these qubits if they play their part of k (n,), or at best if no k is given."""
        qubits = list(group)
        t2_star = 0.0 if k is None else self.quadratic[qubits] @ k[qubits] ** 2
        return float(self.by_size[len(qubits)] + self.per_qubit[qubits].sum() - t2_star)


def contrast_terms(sequencer: Sequencer, time: float) -> ContrastTerms:
    """The terms for a window of `time` seconds, from the losses that `predict` adds up."""
    losses, config, time = losses_of(sequencer), sequencer.config, sequencer.allowed_time(time)
    platform, preparation = config.platform, sequencer.preparation
    sizes = np.arange(config.qubits + 1)
    by_size = sum(losses.of_size(np.maximum(sizes, 1)).values(), np.zeros(len(sizes)))
    periods = round(time * config.frequency) if config.frequency else 1
    flips, window = np.full(config.qubits, 2 * periods - 1), int(time * 1e9)

    if platform.groups != "auto":  # each qubit's part in the preparation is known
        opens = sequencer.run(1.0 * preparation.playing, time).window_start
        own = losses.pulse_errors(preparation, flips) + losses.angle_errors(preparation)
        own += losses.dephasing(preparation, opens + window)
    else:
        quarters = 2 * flips + 1 + (platform.preparation == "product")
        own = quarters * losses.per_quarter + window * losses.t2_rates
        if platform.preparation == "dipolar":
            turns, waits = dipolar.least_cost(sequencer.controls, np.maximum(sizes, 1.0))
            by_size += turns * losses.per_quarter.min() + waits * losses.t2_rates.min()
        elif platform.preparation != "product":
            by_size[1] += losses.per_quarter.min()  # the π/2 pulse of a qubit that is alone
    by_size[sequencer.largest_group + 1 :] = np.inf
    exposure = 0.0 if config.frequency else time * 1e9  # a lock-in train cancels steady fields
    return ContrastTerms(-by_size, -own - losses.absence, (exposure * losses.t2_star_rates) ** 2)


def ceiling(sequencer: Sequencer, time: float, group: Sequence[int] | None = None) -> float:
    """A log contrast that the qubits `group` exceed in no run with a window of `time` seconds.

    By default it is that of the first of `sequencer.groups`.
    """
    qubits = sequencer.groups[0] if group is None else group
    return contrast_terms(sequencer, time).log_contrast(qubits)
