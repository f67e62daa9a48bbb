"""GHZ states from the dipolar coupling of neighbours, H = 2πJ Z Z / 4, which is always on."""

import math
from collections.abc import Iterator

import numpy as np

from dfs_pulses.arrays import Complexes, Floats
from dfs_pulses.config.groups import Group, Partition
from dfs_pulses.config.platform import Platform
from dfs_pulses.errors import InputError
from dfs_pulses.sequencing.filter_function import FilterFunction, Steps
from dfs_pulses.sequencing.preparation.state import State, quarter_turn
from dfs_pulses.sequencing.pulses import Controls

MOST_QUBITS = 64  # in a group; the pulses of its preparation grow as their square
_SHORTEST_WAIT = 5  # in π/2 pulses; with less, the coupling acts too much during the pulses
_MOST_STRETCH = 0.1  # of a wait, to fit it to a period; that costs 0.6% of contrast
_WEAK_EDGE = 0.01  # of the coupling within a group; it turns a qubit by 0.016 rad during a gate


def chains(controls: Controls, groups: Partition, start: int, period: float | None) -> list[State]:
    """Each group's chain of gates. Those of one round play side by side, and end together."""
    _check(controls, groups)
    states = []
    for together in rounds(controls.platform, groups):
        lengths = [_chain(controls, group, 0, period).end for group in together]
        start += max(lengths)
        for group, length in zip(together, lengths, strict=True):
            states.append(_chain(controls, group, start - length, period))
    return states


def rounds(platform: Platform, groups: Partition) -> list[list[Group]]:
    """These entangled groups in one or two lists, so that no two in a list touch.

    A gate's echo refocuses the coupling to a neighbour only while that neighbour is not flipped.
    """
    coupling = platform.dipolar_coupling
    first: list[Group] = []
    second: list[Group] = []
    for group in sorted(groups):
        touches = False
        if first and first[-1][-1] + 1 == group[0]:
            within = coupling[first[-1][0] : group[0] - 1] + coupling[group[0] : group[-1]]
            touches = coupling[group[0] - 1] > _WEAK_EDGE * min(within)
        (second if touches else first).append(group)
    return [together for together in (first, second) if together]


def edges(platform: Platform, group: Group) -> Iterator[tuple[int, int, float]]:
    """Each qubit at an end of a group, its neighbour outside, and their πJ in rad/ns."""
    if platform.preparation == "dipolar":
        for inside, outside in ((group[0], group[0] - 1), (group[-1], group[-1] + 1)):
            if 0 <= outside < platform.qubits:
                yield (
                    inside,
                    outside,
                    math.pi * platform.dipolar_coupling[min(inside, outside)] / 1e9,
                )


def across_edges(
    platform: Platform, groups: Partition, entered: Floats, signs: FilterFunction
) -> Complexes:
    """(groups,) the factor by which the qubits next to each group multiply its fringe C exp(iφ).

    A neighbour in |0⟩ shifts a qubit by -πJ, until it has `entered` (n,) a state of its own. From
    then on it shifts the qubit either way with equal chance, and the two phases leave a cosine.
    """
    factors = np.ones(len(groups), dtype=complex)
    for index, group in enumerate(groups):
        for inside, outside, shift in edges(platform, group):
            if math.isinf(entered[outside]):
                exposure = signs.steady[inside]
            else:
                exposure = signs.steady_until(inside, entered[outside])
            either_way = math.cos(shift * signs.overlap(inside, outside))
            factors[index] *= np.exp(-1j * shift * exposure) * either_way
    return factors


def least_cost(controls: Controls, sizes: Floats) -> tuple[Floats, Floats]:
    """The quarter turns, and the least ns of dephasing, of all qubits in chains of these sizes."""
    gates = sizes - 1
    fastest = max(controls.platform.dipolar_coupling, default=math.inf)
    gate_time = 2 * controls.nearest(1e9 / (4 * fastest)) * (1 - _MOST_STRETCH)
    entangled_during_gates = gates * (gates + 3) / 2  # gate t finds t + 1 qubits out of |0⟩
    return 1 + 2 * gates + 2 * entangled_during_gates, gate_time * entangled_during_gates


def _chain(controls: Controls, group: Group, start: int, period: float | None) -> State:
    """A CNOT from each qubit to the next: π/2, wait 1 / 2J, π/2, with an echo halfway.

    The echo turns every qubit entangled so far, which refocuses steady fields and the coupling to
    the qubits still in |0⟩. Only the π/2 pulse that adds a qubit leaves a phase.
    """
    m = len(group)
    quarter = {qubit: controls.rotation(qubit).length for qubit in group}
    pulses = [controls.rotate("prepare", group[0], start, 1, math.pi / 2)]
    entered, joined, echoes, angle_errors = [start], [pulses[0].end], [], [0.0]
    for target in group[1:]:
        now = pulses[-1].end
        exact_wait = controls.nearest(1e9 / (4 * controls.platform.dipolar_coupling[target - 1]))
        wait = _fitted_wait(controls, exact_wait, quarter[target], period)
        echo = now + quarter[target] + wait
        pulses.append(controls.rotate("prepare", target, now, 1, math.pi / 2))
        for qubit in range(group[0], target + 1):
            pulses.append(controls.rotate("prepare", qubit, echo - quarter[qubit], 2))
        pulses.append(controls.rotate("prepare", target, echo + wait, 1))
        entered.append(now)
        echoes.append(echo)
        joined.append(pulses[-1].end)
        angle_errors.append(math.pi / 2 * (wait / exact_wait - 1))

    sensing = np.array([controls.rotation(qubit).sensing for qubit in group])
    # The j-th qubit meets the echoes of the m - 1 - j later gates, and must be left with +1.
    first_sign = (-1.0) ** (m - 1 - np.arange(m))
    joining = quarter_turn(controls, group)
    entry = Steps((joined - sensing)[:, None], first_sign[:, None], joining)
    echo_sizes = np.triu(np.tile(2 * first_sign[1:], (m, 1)))
    echo_times = np.tile(np.array(echoes, float), (m, 1))

    # A target senses from its first π/2 pulse, which is an entry, to its second.
    is_target = (np.arange(m) > 0)[:, None]
    lengths = list(quarter.values())
    opened = np.array(entered) + lengths - sensing
    closed = np.array(joined) - lengths + sensing
    target_times = np.column_stack([opened, [start, *echoes], closed])
    return State(
        group,
        tuple(pulses),
        end=pulses[-1].end,
        phase=0.0,
        lead=sensing * first_sign,
        entered=np.array(entered, dtype=float),
        steps=(entry, Steps(echo_times, echo_sizes, controls.flips.ramp[group])),
        angle_errors=np.array(angle_errors),
        targets=Steps(target_times, is_target * np.array([1.0, -2.0, 1.0]), joining),
    )


def _fitted_wait(controls: Controls, wait: int, quarter: int, period: float | None) -> int:
    """The wait, stretched a little if that makes each half of the echo a whole number of periods.

    The gate then feels as little of a field of that period as of a steady one.
    """
    if period is None:
        return wait
    periods = round((wait + quarter) / period)
    fitted = controls.nearest(periods * period) - quarter
    return fitted if abs(fitted / wait - 1) <= _MOST_STRETCH else wait


def _check(controls: Controls, groups: Partition) -> None:
    platform, m = controls.platform, max(map(len, groups))
    if not platform.simultaneous and m > 1:
        raise InputError(
            "platform.simultaneous = false: the dipolar preparation flips several qubits at once; "
            'use preparation = "heralded", or a `prepare` stage of your own'
        )
    if m > MOST_QUBITS:
        raise InputError(
            f"the dipolar preparation is limited to {MOST_QUBITS} qubits, not {m}; "
            'use platform.groups, or preparation = "heralded"'
        )
    slowest = max(controls.rotation(qubit).length for qubit in range(platform.qubits))
    for coupling in platform.dipolar_coupling:
        if controls.nearest(1e9 / (4 * coupling)) < _SHORTEST_WAIT * slowest:
            raise InputError(
                f"platform.dipolar_coupling = {coupling:g} Hz is too strong for pulses as slow as "
                "pi_time; the coupling must stay below a tenth of 1 / pi_time"
            )
