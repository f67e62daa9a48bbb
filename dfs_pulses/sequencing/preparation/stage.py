"""Initialisation, the preparation of all groups, and readout."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfs_pulses.arrays import Bools, Floats, Ints
from dfs_pulses.config.groups import Partition, entangled
from dfs_pulses.sequencing.filter_function import FilterFunction, Steps
from dfs_pulses.sequencing.preparation import dipolar, gates
from dfs_pulses.sequencing.preparation.state import State
from dfs_pulses.sequencing.pulses import Controls, Pulse

SYNC_NS = 100  # long enough for any trigger input


@dataclass(frozen=True, eq=False)
class Preparation:
    """Pulses that leave each of the `groups` in |0…0⟩ + exp(i·phase) |1…1⟩ by the time `end`.

    A product state has these two branches among its others. Times are in ns.

    Attributes:
        phases: (groups,) in rad.
        playing: (n,) whether a qubit is in some group.
        lead: (n,) for how long a qubit has in effect sensed a steady field when its group is ready.
        begin: (n,) when each qubit in effect starts to sense a steady field.
        entered: (n,) since when each qubit has been dephasing; infinite if it sits out.
        lag: (n,) by how much a qubit's flips must be late, for all to be analysed together.
        steps: how each qubit's sign gets from 0 to +1.
        angle_errors: (n,) in rad, of the dipolar gate that adds a qubit, if fitted to a period.
        targets: the sign of each qubit while a dipolar gate is adding it to the GHZ state.
            A phase that it picks up then is no signal, but an error of that gate.
    """

    groups: Partition
    pulses: tuple[Pulse, ...]
    end: int
    phases: tuple[float, ...]
    playing: Bools
    lead: Floats
    begin: Floats
    entered: Floats
    lag: Ints
    steps: tuple[Steps, ...]
    angle_errors: Floats
    targets: FilterFunction | None

    @cached_property
    def turning(self) -> Floats:
        """(n,) for how many ns each qubit's own drive is on."""
        lengths = np.zeros(len(self.playing))
        for pulse in self.pulses:
            if pulse.qubit is not None:
                lengths[pulse.qubit] += pulse.length
        return lengths

    @cached_property
    def labels(self) -> Ints:
        """(n,) the index of each qubit's group; 0 if it sits out, since it then senses nothing."""
        labels = np.zeros(len(self.playing), dtype=int)
        for index, group in enumerate(self.groups):
            labels[list(group)] = index
        return labels

    def by_group(self, values: NDArray[Any]) -> NDArray[Any]:
        """(…, groups) the sums of `values` (…, n) over the qubits of each group."""
        qubits, firsts = self._members
        return np.add.reduceat(values.take(qubits, axis=-1), firsts, axis=-1)

    @cached_property
    def _members(self) -> tuple[Ints, Ints]:
        """The qubits of one group after another, and where in that list each group starts."""
        return np.concatenate(self.groups), np.cumsum([0, *map(len, self.groups[:-1])])


def initialise(controls: Controls, wait: int = 0) -> tuple[list[Pulse], int]:
    """The pulses that trigger the followers and leave |0…0⟩, and when the next stage may start.

    After the trigger, `wait` ns pass idly.
    """
    platform = controls.platform
    pulses = [Pulse("sync", "sync", controls.delay("sync"), controls.above(SYNC_NS))]
    now = controls.above(SYNC_NS) + controls.longest_delay + wait
    if "init" in controls.stages:
        pulses.append(controls.whole("init", platform.pump_channel, now))
    else:
        if platform.cooling_time:
            pulses.append(Pulse("init", "cool", now, controls.above(platform.cooling_time * 1e9)))
            now = pulses[-1].end
        length = controls.above(platform.pump_time * 1e9)
        pulses.append(Pulse("init", platform.pump_channel, now, length))
    return pulses, pulses[-1].end + controls.pause


def read_out(controls: Controls, start: int) -> list[Pulse]:
    """The light and the detectors' gate, from `start` ns on."""
    platform = controls.platform
    if "readout" in controls.stages:
        return [controls.whole("readout", platform.detect_channel, start)]
    length = controls.above(platform.detection_time * 1e9)
    return [Pulse("readout", line, start, length) for line in (platform.detect_channel, "count")]


def prepare(
    controls: Controls, groups: Partition, wait: int = 0, period: float | None = None
) -> Preparation:
    """Everything before the window. See "GHZ preparation" in docs/platforms.md.

    Args:
        controls: the platform and its clock.
        groups: the qubits of each GHZ state.
        wait: idle ns between the trigger and the initialisation.
        period: in ns, of oscillating fields that the preparation should not feel.
    """
    platform, own = controls.platform, "prepare" in controls.stages
    pulses, start = initialise(controls, wait)
    # Without `groups`, even a lone qubit is prepared on the lines of its platform's gate.
    gated = entangled(groups) if platform.groups else groups
    if platform.preparation == "product":
        gated = ()
    states = _entangle(controls, gated, start, period) if gated else []
    pulses += (pulse for state in states for pulse in state.pulses)
    now = max((state.end for state in states), default=start)

    if platform.heralds and not own:  # their detectors expect a gate in every shot
        now = max(now, start + controls.above(platform.gate_time * 1e9))
        pulses.append(Pulse("prepare", "herald", start, now - start))
    if alone := sorted(set().union(*groups).difference(*gated)):
        states.append(gates.unentangled(controls, tuple(alone), now + controls.pause * own))
        pulses += states[-1].pulses
    return _joined(controls, groups, states, pulses)


def _entangle(
    controls: Controls, groups: Partition, start: int, period: float | None
) -> list[State]:
    if "prepare" in controls.stages:
        return gates.own(controls, groups, start)
    if controls.platform.preparation == "dipolar":
        return dipolar.chains(controls, groups, start, period)
    return gates.on_gate_lines(controls, groups, start)


def _joined(
    controls: Controls, groups: Partition, states: list[State], pulses: list[Pulse]
) -> Preparation:
    n, end = controls.platform.qubits, max(state.end for state in states)
    ready, entered = np.full(n, end), np.full(n, math.inf)
    phases, lead, angle_errors = np.zeros((3, n))
    for state in states:
        own = list(state.qubits)
        ready[own], entered[own], phases[own] = state.end, state.entered, state.phase
        lead[own], angle_errors[own] = state.lead, state.angle_errors

    # A qubit that begins earlier ends later. Once analysed, a dipolar neighbour would shift it at
    # random for that time. Flips that are late by d move the end by 2d, and leave k as it is.
    coupled = controls.platform.preparation == "dipolar"
    lag = (
        np.round((ready - ready.min()) / (2 * controls.grid)).astype(int) * controls.grid * coupled
    )
    steps = (
        Steps.joined([(x.qubits, x.steps[kind]) for x in states if kind < len(x.steps)], n)
        for kind in range(max(len(state.steps) for state in states))
    )
    targets = [(state.qubits, state.targets) for state in states if state.targets]
    return Preparation(
        groups,
        tuple(pulses),
        end,
        phases=tuple(float(phases[group[0]]) for group in groups),
        playing=np.isfinite(entered),
        lead=lead,
        begin=ready - lead,
        entered=entered,
        lag=lag,
        steps=tuple(steps),
        angle_errors=angle_errors,
        targets=FilterFunction((Steps.joined(targets, n),)) if targets else None,
    )
