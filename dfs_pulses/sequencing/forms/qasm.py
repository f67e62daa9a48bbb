"""A schedule as an OpenQASM 3 circuit, for any gate compiler.

Gates take no time, delays are literal, and a field that shifts a qubit by δ rad/s acts during a
delay t as rz(δ t). That is the opposite sense of turning to the pulses' H = -δ Z / 2, so the
circuit is not a copy of the pulses: it has their couplings to the fields, and its own phases.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle, islice, pairwise

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.config.groups import Group, entangled
from dfs_pulses.errors import InputError
from dfs_pulses.sequencing import trains
from dfs_pulses.sequencing.lock_in import XY8
from dfs_pulses.sequencing.schedule import Run, Schedule, Sequencer

_DIGITS = 6  # of a time in ns: what is dropped turns no qubit measurably, even at 1 MHz of shift
_FULL_K = 1 - 1e-7  # a train reaches k = ±1 only in the limit


@dataclass(frozen=True)
class _Timeline:
    """A run in gates that take no time. Times are in ns, on one clock for all qubits.

    Attributes:
        edges: for each qubit, when it starts to sense, flips, and stops. Empty if it sits out.
        gates: for each qubit, its flips as "x" or "y".
        window_start: when the sensing window opens.
    """

    edges: tuple[Floats, ...]
    gates: list[list[str]]
    window_start: float

    @cached_property
    def first_gate(self) -> float:
        return float(min(edges[0] for edges in self.edges if len(edges)))

    @cached_property
    def ready(self) -> float:
        """When the last qubit has started to sense."""
        return float(max(edges[0] for edges in self.edges if len(edges)))

    @cached_property
    def last_gate(self) -> float:
        return float(max(edges[-1] for edges in self.edges if len(edges)))


def to_qasm(sequencer: Sequencer, schedule: Schedule) -> str:
    """The circuit of one shot. The parity of each group's bits has the mean cos(φ + θ).

    φ = Σ δ_j k_j T has the k that the schedule really plays, and θ is in `schedule.thetas`. In
    lock-in, δ_j is the peak of an oscillating shift, and φ has the further factor 2/π. A reference
    shot only flips all qubits, or none.
    """
    run, n, frequency = schedule.run, sequencer.config.qubits, sequencer.config.frequency
    if run is None:
        comments = [f"A reference shot: every qubit is read out in |{schedule.state}>."]
        gates: Iterable[str] = [f"x q[{qubit}];" for qubit in range(n) if schedule.state]
    else:
        # A z gate turns a qubit, so the flips need not do it as those of a digital drive do.
        plain = sequencer.schedule(run, schedule.thetas) if schedule.turned else schedule
        timeline = _sharp_trains(run, frequency) if frequency else _as_pulsed(plain, run)
        comments = [*_comments(sequencer, schedule, run, timeline)]
        gates = _gates(sequencer, schedule, run, timeline)
    lines = [
        "OPENQASM 3.0;",
        'include "stdgates.inc";',
        *(f"// {comment}" for comment in (*comments, *_what_to_report(sequencer, run))),
        f"qubit[{n}] q;",
        f"bit[{n}] c;",
        *gates,
    ]
    return "\n".join([*lines, "barrier q;", "c = measure q;", ""])


def _gates(
    sequencer: Sequencer, schedule: Schedule, run: Run, timeline: _Timeline
) -> Iterator[str]:
    product = sequencer.config.platform.preparation == "product"
    for group in run.groups:
        for state in [(qubit,) for qubit in group] if product else [group]:
            yield from _ghz_state(timeline, state)
    yield "barrier q;"
    for group, theta in zip(run.groups, schedule.thetas, strict=True):
        angle = _analysis_angle(theta, [timeline.gates[qubit] for qubit in group])
        for qubit in group:
            edges = timeline.edges[qubit]
            yield from _sensing(qubit, [timeline.ready, *edges[1:]], timeline.gates[qubit])
            if qubit == group[0]:
                yield f"rz({angle!r}) q[{qubit}];"
            if qubit in schedule.turned:
                yield f"z q[{qubit}];"
            yield f"h q[{qubit}];"
            # No field changes a bit after its h. With all qubits ending together, a compiler has
            # no idle time left to put between the gates.
            yield from _delay(qubit, timeline.last_gate - edges[-1])


def _as_pulsed(schedule: Schedule, run: Run) -> _Timeline:
    """A gate at each pulse's centre, which a steady field cannot tell from the pulse."""
    gates: list[list[str]] = [[] for _ in run.k]
    for pulse in sorted(schedule.pulses, key=lambda pulse: pulse.start):
        if pulse.role == "flip" and pulse.qubit is not None:
            gates[pulse.qubit].append("xy"[round(pulse.phase / (math.pi / 2)) % 2])
    return _Timeline(run.edges, gates, run.window_start)


def _sharp_trains(run: Run, frequency: float) -> _Timeline:
    """Lock-in trains with the played k, in a window that opens as the GHZ state is made.

    The pulses' own times make up for their lengths, and for what the preparation senses of the
    oscillation. Gates at those times would miss k, by a quarter after a slow dipolar gate.
    """
    periods, ones = round(run.time * frequency), np.ones(len(run.k))
    end = math.tau * periods
    # The sign steps up by 1 at each end of the window; see `trains` for what that adds.
    around = trains.Surroundings(
        coupling=2 * ones + 0j,
        steady=-end * ones,
        softening=ones,
        gap=0 * ones,
        earliest=0 * ones,
        latest=end * ones,
    )
    solved = trains.solve(around, periods, 4 * periods * np.clip(run.k, -_FULL_K, _FULL_K))
    if solved is None:
        raise InputError(
            f"no train of gates gives this k within {periods} periods; lengthen sensing.time"
        )
    counts = solved[1] * run.preparation.playing
    flips = [row[:count] for row, count in zip(solved[0], counts, strict=True)]
    edges = [np.r_[0, row, end] if len(row) else row for row in flips]
    return _Timeline(
        edges=tuple(row / (math.tau * frequency) * 1e9 for row in edges),
        gates=[["xy"[axis] for axis in islice(cycle(XY8), len(row))] for row in flips],
        window_start=0.0,
    )


def _comments(
    sequencer: Sequencer, schedule: Schedule, run: Run, timeline: _Timeline
) -> Iterator[str]:
    """What the circuit cannot say in gates. No text of the user's goes in, and only ASCII."""
    config = sequencer.config
    yield "Gates take no time. A field B acts during a delay t as rz(2 pi g B t)."
    for group, theta in zip(run.groups, schedule.thetas, strict=True):
        bits = "c" if len(group) == config.qubits else f"the qubits {list(group)}"
        yield f"The parity of {bits} has the mean C cos(phi + theta), with theta = {theta + 0:.9g}."
    opens, lasts = timeline.window_start - timeline.first_gate, run.time * 1e9
    yield f"The window starts {_ns(opens)} after the first gate, and lasts {_ns(lasts)}."
    if config.frequency:
        yield f"Lock the source to sin(2 pi f t), f = {config.frequency!r} Hz, t from that start."
    if config.chop:
        on = any(pulse.line == "source" for pulse in schedule.pulses)
        yield f"The signals' source is {'on' if on else 'off'} during this circuit."
    if config.line_trigger:
        yield f"Start each shot at one phase of the {config.line_trigger:g} Hz mains."


def _what_to_report(sequencer: Sequencer, run: Run | None) -> Iterator[str]:
    platform = sequencer.config.platform
    if heralds := platform.heralds:
        yield f"These gates never fail: report {', '.join(heralds)} = 1 with each shot."
        groups = () if run is None else entangled(run.groups) if platform.groups else run.groups
        for name, group in zip(heralds, groups, strict=False):
            yield f"If your own stage heralds {list(group)}, report {name} = 0 when it fails."
    for group in platform.detectors:
        yield f"One detector sees the qubits {list(group)}: report their sum as q{group[0]}."


def _ghz_state(timeline: _Timeline, group: Group) -> Iterator[str]:
    """|0…0⟩ + |1…1⟩ by a chain of CNOTs, and the wait for all other groups.

    Each qubit joins when it starts to sense.
    """
    begins = {qubit: timeline.edges[qubit][0] for qubit in group}
    order = sorted(group, key=begins.__getitem__)
    yield from _delay(order[0], begins[order[0]] - timeline.first_gate)
    yield f"h q[{order[0]}];"
    for joined, (control, target) in enumerate(pairwise(order), start=1):
        if begins[target] > begins[control]:
            for qubit in order[:joined]:
                yield from _delay(qubit, begins[target] - begins[control])
        yield f"cx q[{control}], q[{target}];"
    for qubit in order:
        yield from _delay(qubit, timeline.ready - begins[order[-1]])


def _sensing(qubit: int, edges: list[float], gates: list[str]) -> Iterator[str]:
    """The delays between the `edges`, in ns, with a flip at each inner one."""
    yield from _delay(qubit, edges[1] - edges[0])
    for gate, (start, end) in zip(gates, pairwise(edges[1:]), strict=True):
        yield f"{gate} q[{qubit}];"
        yield from _delay(qubit, end - start)


def _analysis_angle(theta: float, gates: list[list[str]]) -> float:
    """The rz on a group's first qubit after which the product of its X has the mean cos(φ + θ).

    The branch that began as |1…1⟩ leads by φ, and by π more for each y. An rz advances it further
    if that qubit is still 1 in that branch, and holds it back after an odd number of flips.
    """
    half_turns = sum(own.count("y") for own in gates)
    sense = -1 if len(gates[0]) % 2 else 1
    return math.remainder(sense * theta + half_turns % 2 * math.pi, math.tau)


def _delay(qubit: int, ns: float) -> list[str]:
    return [f"delay[{_ns(ns)}] q[{qubit}];"] if round(ns, _DIGITS) else []


def _ns(ns: float) -> str:
    return f"{ns:.{_DIGITS}f}".rstrip("0").rstrip(".") + "ns"
