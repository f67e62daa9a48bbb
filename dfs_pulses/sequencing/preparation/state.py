"""What a way of preparing qubits hands back."""

from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config.groups import Group
from dfs_pulses.sequencing.filter_function import RAMP_MOMENTS, Ramp, Steps
from dfs_pulses.sequencing.pulses import Controls, Pulse


@dataclass(frozen=True)
class State:
    """Pulses that leave m `qubits` in |0…0⟩ + exp(i·phase) |1…1⟩ at the time `end`.

    The other attributes are those of `Preparation`, for these qubits alone.
    """

    qubits: Group
    pulses: tuple[Pulse, ...]
    end: int
    phase: float
    lead: Floats
    entered: Floats
    steps: tuple[Steps, ...]
    angle_errors: Floats | float = 0.0
    targets: Steps | None = None


def quarter_turn(controls: Controls, qubits: Group) -> Ramp:
    """How the sign rises while a built-in π/2 pulse takes each qubit out of |0⟩."""
    lengths = np.array([controls.rotation(qubit).length for qubit in qubits], float)
    return Ramp.of(np.sin(np.pi / 2 * controls.progress(RAMP_MOMENTS)), lengths)
