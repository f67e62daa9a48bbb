"""A schedule as an OpenQASM 3 circuit, for any gate compiler.

Gates take no time, delays are literal, and a field that shifts a qubit by δ rad/s acts during a
delay t as rz(δ t). That is the opposite sense of turning to the pulses' H = -δ Z / 2, so the
circuit is not a copy of the pulses: it has their couplings to the fields, and its own phases.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle, islice, pairwise

import numpy as np

from dfs_pulses.arrays import Floats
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
        edges: for each qubit, when it starts to sense, flips, and stops.
        gates: for each qubit, its flips as "x" or "y".
        window_start: when the sensing window opens.
    """

    edges: tuple[Floats, ...]
    gates: list[list[str]]
    window_start: float


def to_qasm(sequencer: Sequencer, schedule: Schedule) -> str:
    """The circuit of one setting. The parity of its bits has the mean cos(φ + θ).

    φ = Σ δ_j k_j T has the k that the schedule really plays, and θ is `schedule.theta`. In lock-in,
    δ_j is the peak of an oscillating shift, and φ has the further factor 2/π.

    Raises:
        ValueError: the schedule is a reference shot, which senses nothing.
    """
    run = schedule.run
    if run is None:
        raise ValueError("only a schedule that plays a run can be written as OpenQASM")
    n, frequency = len(run.k), sequencer.config.frequency
    timeline = _sharp_trains(run, frequency) if frequency else _as_pulsed(schedule, run)
    lines = [
        "OPENQASM 3.0;",
        'include "stdgates.inc";',
        *(f"// {comment}" for comment in _comments(sequencer, schedule, timeline, run.time)),
        f"qubit[{n}] q;",
        f"bit[{n}] c;",
        *_ghz_state(timeline),
        "barrier q;",
    ]
    ready = max(edges[0] for edges in timeline.edges)
    finish = max(edges[-1] for edges in timeline.edges)
    for qubit, edges in enumerate(timeline.edges):
        lines += _sensing(qubit, [ready, *edges[1:]], timeline.gates[qubit])
        if qubit == 0:
            lines.append(f"rz({_analysis_angle(schedule.theta, timeline.gates)!r}) q[0];")
        lines.append(f"h q[{qubit}];")
        # No field changes a bit after its h. With all qubits ending together, a compiler has no
        # idle time left to put between the gates.
        lines += _delay(qubit, finish - edges[-1])
    return "\n".join([*lines, "barrier q;", "c = measure q;", ""])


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
    flips = [row[:count] for row, count in zip(*solved, strict=True)]
    return _Timeline(
        edges=tuple(np.r_[0, row, end] / (math.tau * frequency) * 1e9 for row in flips),
        gates=[["xy"[axis] for axis in islice(cycle(XY8), len(row))] for row in flips],
        window_start=0.0,
    )


def _comments(
    sequencer: Sequencer, schedule: Schedule, timeline: _Timeline, time: float
) -> Iterator[str]:
    """What the circuit cannot say in gates. No text of the user's goes in, and only ASCII."""
    config = sequencer.config
    yield "Gates take no time. A field B acts during a delay t as rz(2 pi g B t)."
    yield f"The parity of c has the mean C cos(phi + theta), with theta = {schedule.theta + 0:.9g}."
    opens = timeline.window_start - min(edges[0] for edges in timeline.edges)
    yield f"The window starts {_ns(opens)} after the first gate, and lasts {_ns(time * 1e9)}."
    if config.frequency:
        yield f"Lock the source to sin(2 pi f t), f = {config.frequency!r} Hz, t from that start."
    if config.chop:
        on = any(pulse.line == "source" for pulse in schedule.pulses)
        yield f"The signals' source is {'on' if on else 'off'} during this circuit."
    if config.platform.preparation == "heralded":
        yield "These gates always give the GHZ state: report herald = 1 with each shot."
        yield "If your own heralded stage replaces them, report herald = 0 when it fails."
    for group in config.platform.detectors:
        yield f"One detector sees the qubits {list(group)}: report their sum as q{group[0]}."


def _ghz_state(timeline: _Timeline) -> Iterator[str]:
    """|0…0⟩ + |1…1⟩ by a chain of CNOTs. Each qubit joins when it starts to sense."""
    begins = [edges[0] for edges in timeline.edges]
    order = np.argsort(begins, kind="stable").tolist()
    yield f"h q[{order[0]}];"
    for joined, (control, target) in enumerate(pairwise(order), start=1):
        if begins[target] > begins[control]:
            for qubit in order[:joined]:
                yield from _delay(qubit, begins[target] - begins[control])
        yield f"cx q[{control}], q[{target}];"


def _sensing(qubit: int, edges: list[float], gates: list[str]) -> Iterator[str]:
    """The delays between the `edges`, in ns, with a flip at each inner one."""
    yield from _delay(qubit, edges[1] - edges[0])
    for gate, (start, end) in zip(gates, pairwise(edges[1:]), strict=True):
        yield f"{gate} q[{qubit}];"
        yield from _delay(qubit, end - start)


def _analysis_angle(theta: float, gates: list[list[str]]) -> float:
    """The rz on qubit 0 after which the product of all X has the mean cos(φ + θ).

    The branch that began as |1…1⟩ leads by φ, and by π more for each y. An rz advances it further
    if qubit 0 is still 1 in that branch, and holds it back after an odd number of flips.
    """
    half_turns = sum(own.count("y") for own in gates)
    sense = -1 if len(gates[0]) % 2 else 1
    return math.remainder(sense * theta + half_turns % 2 * math.pi, math.tau)


def _delay(qubit: int, ns: float) -> list[str]:
    return [f"delay[{_ns(ns)}] q[{qubit}];"] if round(ns, _DIGITS) else []


def _ns(ns: float) -> str:
    return f"{ns:.{_DIGITS}f}".rstrip("0").rstrip(".") + "ns"
