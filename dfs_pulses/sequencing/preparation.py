"""The stages around the sensing window: initialisation, GHZ preparation and readout."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.errors import InputError
from dfs_pulses.sequencing.pulses import Controls, Pulse

SYNC_NS = 100
_MOST_DIPOLAR = 64  # its pulses grow as n²


@dataclass(frozen=True)
class Preparation:
    """Pulses that leave |0…0⟩ + exp(i·phase) |1…1⟩ at the time `end`.

    Fields act on the way: by `end`, qubit j has sensed as much as in lead[j] ns of idling.
    It has been dephasing since entered[j].
    """

    pulses: tuple[Pulse, ...]
    end: int
    phase: float
    lead: Floats
    entered: Floats


def initialise(controls: Controls) -> tuple[list[Pulse], int]:
    """The pulses that trigger the followers and leave |0…0⟩, and when the next stage may start."""
    platform = controls.platform
    pulses = [Pulse("sync", "sync", controls.delay("sync"), controls.above(SYNC_NS))]
    now = controls.above(SYNC_NS) + controls.longest_delay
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
    platform = controls.platform
    if "readout" in controls.stages:
        return [controls.whole("readout", platform.detect_channel, start)]
    length = controls.above(platform.detection_time * 1e9)
    return [Pulse("readout", line, start, length) for line in (platform.detect_channel, "count")]


def prepare(controls: Controls) -> Preparation:
    pulses, start = initialise(controls)
    kind, n = controls.platform.preparation, controls.platform.qubits
    if stage := controls.stages.get("prepare"):
        pulse = controls.whole("prepare", "q0" if kind == "dipolar" else "entangle", start)
        lead = np.full(n, stage.sensing(0.0))
        ghz = Preparation((pulse,), pulse.end, stage.phase, lead, np.full(n, pulse.end))
    else:
        ghz = {"ms": _molmer_sorensen, "heralded": _heralded, "dipolar": _dipolar}[kind](
            controls, start
        )
    return replace(ghz, pulses=(*pulses, *ghz.pulses))


def _molmer_sorensen(controls: Controls, start: int) -> Preparation:
    """exp(-iπ/4 Σ X_i X_j) equals (1 + i X…X) / √2 after a turn of all qubits by nπ/2 about x.

    For odd n one more quarter turn brings the GHZ state back to the z axis.
    """
    platform, n = controls.platform, controls.platform.qubits
    length = controls.switched("gate_time", platform.gate_time * 1e9)
    pulses = [Pulse("prepare", "entangle", start, length)]
    if n % 2:
        length = controls.switched("global_pi_time", platform.global_pi_time * 1e9 / 2)
        pulses.append(Pulse("prepare", "global", pulses[0].end, length))
    # To first order a field shifts the GHZ phase with the weight sin^p(πt / 2τ) in the last pulse:
    # p = n - 1 in the gate for even n, p = 1 in the quarter turn. The mean is Wallis' integral.
    power = 1 if n % 2 else n - 1
    weight = math.exp(math.lgamma((power + 1) / 2) - math.lgamma(power / 2 + 1)) / math.sqrt(
        math.pi
    )
    phase = math.pi / 2 * (1 if (n + n % 2) % 4 == 0 else -1)
    end = pulses[-1].end
    return Preparation(tuple(pulses), end, phase, np.full(n, weight * length), np.full(n, end))


def _heralded(controls: Controls, start: int) -> Preparation:
    n, length = controls.platform.qubits, controls.above(controls.platform.gate_time * 1e9)
    pulses = tuple(Pulse("prepare", line, start, length) for line in ("entangle", "herald"))
    return Preparation(pulses, start + length, 0.0, np.zeros(n), np.full(n, start + length))


def _dipolar(controls: Controls, start: int) -> Preparation:
    """A CNOT from each qubit to the next: π/2, wait 1 / 2J, π/2, with an echo halfway.

    The echo turns every qubit entangled so far, which refocuses the fields and the coupling to
    the qubits still in |0⟩. Only the π/2 pulse that adds a qubit leaves a phase.
    """
    platform, n = controls.platform, controls.platform.qubits
    if not platform.simultaneous and n > 1:
        raise InputError(
            "platform.simultaneous = false: the dipolar preparation flips several qubits at once; "
            'use preparation = "heralded", or a `prepare` stage of your own'
        )
    if n > _MOST_DIPOLAR:
        raise InputError(
            f"the dipolar preparation is limited to {_MOST_DIPOLAR} qubits, not {n}; "
            'use platform.preparation = "heralded"'
        )
    quarter = [controls.rotation(qubit) for qubit in range(n)]
    pulses = [controls.rotate("prepare", 0, start, 1, math.pi / 2)]
    entered = [start]
    for target, coupling in enumerate(platform.dipolar_coupling, start=1):
        now = pulses[-1].end
        wait = controls.nearest(1e9 / (4 * coupling))
        if wait < 5 * max(unit.length for unit in quarter):
            raise InputError(
                f"platform.dipolar_coupling = {coupling:g} Hz is too strong for pulses as slow as "
                "pi_time; the coupling must stay below a tenth of 1 / pi_time"
            )
        middle = now + quarter[target].length + wait
        entered.append(now)
        pulses.append(controls.rotate("prepare", target, now, 1, math.pi / 2))
        for qubit in range(target + 1):
            pulses.append(controls.rotate("prepare", qubit, middle - quarter[qubit].length, 2))
        pulses.append(controls.rotate("prepare", target, middle + wait, 1))
    lead = np.array([unit.sensing * (-1) ** (n - 1 - j) for j, unit in enumerate(quarter)])
    return Preparation(tuple(pulses), pulses[-1].end, 0.0, lead, np.array(entered, dtype=float))
