"""A schedule as a plain list of pulses, for a lab's own control system."""

import math
from dataclasses import dataclass

from dfs_pulses.sequencing.pulses import Controls, Pulse
from dfs_pulses.sequencing.schedule import Schedule, Sequencer


@dataclass(frozen=True)
class PulseRow:
    """One pulse of a shot: a rotation, or a digital line that is high for a while.

    A rotation is exp(-i angle (X cos phase + Y sin phase) / 2), in the frame that turns at the
    qubit's frequency without signals. A field that raises that frequency by δ rad/s acts as
    H = -δ Z / 2, so |1⟩ is the upper state.

    Attributes:
        role: the part of the shot: "sync", "init", "prepare", "flip", "analysis", "readout", or
            "source" for the gate that switches the signals' source on.
        line: the control line, such as "q0", "entangle" or "count". Both of a qubit's drive
            channels form one line.
        qubit: the one qubit that is turned, or None for any other pulse.
        start: in ns from the shot's beginning, as the pulse reaches the qubits. It must leave the
            instrument earlier by the line's entry in `platform.delays`.
        length: in ns.
        amplitude: the envelope's peak, where 1 is the level at which a square π pulse lasts
            `platform.pi_time`. The envelope is `platform.pulse_shape`. Digital lines have 1.
        angle: the intended angle of a rotation in rad, or None if the pulse is none.
        phase: the angle of the rotation's axis from x towards y, in rad from 0 to 2π; else 0.
        own_stage: whether this row stands for a whole template from `platform.stages`.
        qubits: those that a rotation, an entangling gate or a `select` line acts on. It is empty
            for all other lines.
    """

    role: str
    line: str
    qubit: int | None
    start: int
    length: int
    amplitude: float
    angle: float | None
    phase: float
    own_stage: bool
    qubits: tuple[int, ...] = ()


def pulse_rows(sequencer: Sequencer, schedule: Schedule) -> list[PulseRow]:
    """Every pulse of the schedule, in the order in which they start."""
    return [
        PulseRow(
            role=pulse.role,
            line=pulse.line,
            qubit=pulse.qubit,
            start=int(pulse.start),
            length=int(pulse.length),
            amplitude=float(pulse.amplitude),
            angle=_angle(sequencer.controls, pulse),
            phase=float(pulse.phase % math.tau),
            own_stage=pulse.stage is not None,
            qubits=pulse.targets if pulse.qubit is None else (pulse.qubit,),
        )
        for pulse in sorted(schedule.pulses, key=lambda pulse: pulse.start)
    ]


def _angle(controls: Controls, pulse: Pulse) -> float | None:
    if pulse.qubit is None:
        return math.pi / 2 if pulse.line.startswith("global") else None
    if pulse.stage:
        return math.pi if pulse.stage == "flip" else math.pi / 2
    return pulse.length / controls.rotation(pulse.qubit).length * math.pi / 2
