"""Preparations in which one pulse does it all: Mølmer-Sørensen, heralded, a lab's own, or π/2."""

import math
from dataclasses import replace

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config.groups import Group, Partition
from dfs_pulses.sequencing.filter_function import RAMP_MOMENTS, Ramp, Steps
from dfs_pulses.sequencing.preparation.state import State, quarter_turn
from dfs_pulses.sequencing.pulses import Controls, Pulse


def on_gate_lines(controls: Controls, groups: Partition, start: int) -> list[State]:
    """Fixed groups at one time on lines of their own, or "auto" groups in turn on shared ones."""
    platform = controls.platform
    gate = _molmer_sorensen if platform.preparation == "ms" else _heralded
    if platform.groups != "auto":
        names = [str(index) if platform.groups else "" for index in range(len(groups))]
        return [
            gate(controls, group, start, name) for group, name in zip(groups, names, strict=True)
        ]
    states = []
    for group in groups:
        state = gate(controls, group, start, "")
        length = state.end - start
        selects = (Pulse("prepare", f"select{j}", start, length, targets=(j,)) for j in group)
        states.append(replace(state, pulses=(*state.pulses, *selects)))
        start = state.end + controls.grid  # the gap tells one gate from the next
    return states


def own(controls: Controls, groups: Partition, start: int) -> list[State]:
    """A lab's `prepare` stage, which makes all groups at once."""
    platform, stage = controls.platform, controls.stages["prepare"]
    line = "entangle0" if platform.groups else "entangle"
    pulse = controls.whole("prepare", "q0" if platform.preparation == "dipolar" else line, start)
    pulse = replace(pulse, targets=tuple(qubit for group in groups for qubit in group))
    first, *others = (
        _all_at_once(group, [pulse], stage.phase, stage.sensing(0.0)) for group in groups
    )
    return [first, *(replace(state, pulses=()) for state in others)]


def unentangled(controls: Controls, qubits: Group, start: int) -> State:
    """A π/2 pulse about y on each qubit. All end together, unless one beam must serve them."""
    rotations = [controls.rotation(qubit) for qubit in qubits]
    lengths = np.array([rotation.length for rotation in rotations])
    if controls.platform.simultaneous:
        ends = np.full(len(qubits), start + lengths.max())
    else:
        ends = start + np.cumsum(lengths + controls.longest_delay) - controls.longest_delay
    starts = (ends - lengths).tolist()
    pulses = tuple(
        controls.rotate("prepare", qubit, time, 1, math.pi / 2)
        for qubit, time in zip(qubits, starts, strict=True)
    )
    begin = ends - np.array([rotation.sensing for rotation in rotations])
    entry = Steps(begin[:, None], np.ones((len(qubits), 1)), quarter_turn(controls, qubits))
    end = int(ends[-1])
    return State(qubits, pulses, end, 0.0, end - begin, ends.astype(float), (entry,))


def _all_at_once(
    group: Group, pulses: list[Pulse], phase: float, lead: float = 0.0, rise: Floats | None = None
) -> State:
    """A preparation in whose last pulse all signs go to +1: sharply, or else along `rise`."""
    last, m = pulses[-1], len(group)
    if rise is None:
        ramp = Ramp.of(RAMP_MOMENTS, np.zeros(m))
    else:
        ramp = Ramp.of(rise, np.full(m, float(last.length)))
    entry = Steps(np.full((m, 1), last.end - lead), np.ones((m, 1)), ramp)
    return State(
        group, tuple(pulses), last.end, phase, np.full(m, lead), np.full(m, last.end), (entry,)
    )


def _heralded(controls: Controls, group: Group, start: int, name: str) -> State:
    length = controls.above(controls.platform.gate_time * 1e9)
    pulse = Pulse("prepare", f"entangle{name}", start, length, targets=group)
    return _all_at_once(group, [pulse], phase=0.0)


def _molmer_sorensen(controls: Controls, group: Group, start: int, name: str) -> State:
    """exp(-iπ/4 Σ X_i X_j) equals (1 + i X…X) / √2 after a turn of all m qubits by mπ/2 about x.

    For odd m one more quarter turn brings the GHZ state back to the z axis.
    """
    platform, m = controls.platform, len(group)
    length = controls.switched("gate_time", platform.gate_time * 1e9)
    pulses = [Pulse("prepare", f"entangle{name}", start, length, targets=group)]
    if m % 2:
        length = controls.switched("global_pi_time", platform.global_pi_time * 1e9 / 2)
        pulses.append(Pulse("prepare", f"global{name}", pulses[0].end, length, targets=group))
    quarter_turns = m + m % 2
    phase = math.pi / 2 if quarter_turns % 4 == 0 else -math.pi / 2
    # To first order a field shifts the GHZ phase with the weight sin^p(πt / 2τ) in the last pulse:
    # p = m - 1 in the gate for even m, p = 1 in the quarter turn. The mean is Wallis' integral.
    power = 1 if m % 2 else m - 1
    gammas = math.exp(math.lgamma((power + 1) / 2) - math.lgamma(power / 2 + 1))
    mean_weight = gammas / math.sqrt(math.pi)
    rise = np.sin(np.pi / 2 * RAMP_MOMENTS) ** power
    return _all_at_once(group, pulses, phase, mean_weight * length, rise)
