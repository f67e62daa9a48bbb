"""The stages around the sensing window: initialisation, GHZ preparation and readout."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.errors import InputError
from dfs_pulses.sequencing.filter_function import RAMP_MOMENTS, FilterFunction, Ramp, Steps
from dfs_pulses.sequencing.pulses import Controls, Pulse

SYNC_NS = 100  # long enough for any trigger input
_MOST_DIPOLAR = 64  # qubits; the pulses of a dipolar preparation grow as n²
_SHORTEST_WAIT = 5  # in π/2 pulses; with less, the coupling acts too much during the pulses
_MOST_STRETCH = 0.1  # of a dipolar wait, to fit it to a period; that costs 0.6% of contrast


@dataclass(frozen=True)
class Preparation:
    """Pulses that leave |0…0⟩ + exp(i·phase) |1…1⟩ at the time `end`. Times are in ns.

    Attributes:
        lead: (n,) by `end`, a steady field has acted on each qubit as in this much idling.
        entered: (n,) since when each qubit has been dephasing.
        steps: how each qubit's sign gets from 0 to +1.
        angle_errors: in rad, of each dipolar gate whose wait was fitted to a period.
        targets: the sign of each qubit while a dipolar gate is adding it to the GHZ state.
            A phase that it picks up then is no signal, but an error of that gate.
    """

    pulses: tuple[Pulse, ...]
    end: int
    phase: float
    lead: Floats
    entered: Floats
    steps: tuple[Steps, ...]
    angle_errors: tuple[float, ...] = ()
    targets: FilterFunction | None = None

    @property
    def begin(self) -> Floats:
        """(n,) when each qubit in effect starts to sense a steady field."""
        return self.end - self.lead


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


def prepare(controls: Controls, wait: int = 0, period: float | None = None) -> Preparation:
    """Everything before the window. See "GHZ preparation" in docs/platforms.md.

    Args:
        controls: the platform and its clock.
        wait: idle ns between the trigger and the initialisation.
        period: in ns, of oscillating fields that the preparation should not feel.
    """
    pulses, start = initialise(controls, wait)
    if "prepare" in controls.stages:
        ghz = _own(controls, start)
    elif controls.platform.preparation == "ms":
        ghz = _molmer_sorensen(controls, start)
    elif controls.platform.preparation == "heralded":
        ghz = _heralded(controls, start)
    else:
        ghz = _dipolar(controls, start, period)
    return replace(ghz, pulses=(*pulses, *ghz.pulses))


def _all_at_once(
    pulses: list[Pulse], n: int, phase: float, lead: float = 0.0, rise: Floats | None = None
) -> Preparation:
    """A preparation in whose last pulse all n signs go to +1: sharply, or else along `rise`."""
    last = pulses[-1]
    if rise is None:
        ramp = Ramp(RAMP_MOMENTS, np.zeros(n))
    else:
        ramp = Ramp(rise, np.full(n, float(last.length)))
    entry = Steps(np.full((n, 1), last.end - lead), np.ones((n, 1)), ramp)
    return Preparation(
        tuple(pulses), last.end, phase, np.full(n, lead), np.full(n, last.end), (entry,)
    )


def _own(controls: Controls, start: int) -> Preparation:
    platform, stage = controls.platform, controls.stages["prepare"]
    line = "q0" if platform.preparation == "dipolar" else "entangle"
    pulse = controls.whole("prepare", line, start)
    return _all_at_once([pulse], platform.qubits, stage.phase, stage.sensing(0.0))


def _heralded(controls: Controls, start: int) -> Preparation:
    length = controls.above(controls.platform.gate_time * 1e9)
    pulses = [Pulse("prepare", line, start, length) for line in ("entangle", "herald")]
    return _all_at_once(pulses, controls.platform.qubits, phase=0.0)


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
    quarter_turns = n + n % 2
    phase = math.pi / 2 if quarter_turns % 4 == 0 else -math.pi / 2
    # To first order a field shifts the GHZ phase with the weight sin^p(πt / 2τ) in the last pulse:
    # p = n - 1 in the gate for even n, p = 1 in the quarter turn. The mean is Wallis' integral.
    power = 1 if n % 2 else n - 1
    gammas = math.exp(math.lgamma((power + 1) / 2) - math.lgamma(power / 2 + 1))
    mean_weight = gammas / math.sqrt(math.pi)
    rise = np.sin(np.pi / 2 * RAMP_MOMENTS) ** power
    return _all_at_once(pulses, n, phase, mean_weight * length, rise)


def _dipolar(controls: Controls, start: int, period: float | None) -> Preparation:
    """A CNOT from each qubit to the next: π/2, wait 1 / 2J, π/2, with an echo halfway.

    The echo turns every qubit entangled so far, which refocuses steady fields and the coupling to
    the qubits still in |0⟩. Only the π/2 pulse that adds a qubit leaves a phase.
    """
    _check_dipolar(controls)
    n = controls.platform.qubits
    quarter = [controls.rotation(qubit).length for qubit in range(n)]
    pulses = [controls.rotate("prepare", 0, start, 1, math.pi / 2)]
    entered, joined, echoes, angle_errors = [start], [pulses[0].end], [], []
    for target, coupling in enumerate(controls.platform.dipolar_coupling, start=1):
        now = pulses[-1].end
        exact_wait = controls.nearest(1e9 / (4 * coupling))
        wait = _fitted_wait(controls, exact_wait, quarter[target], period)
        echo = now + quarter[target] + wait
        pulses.append(controls.rotate("prepare", target, now, 1, math.pi / 2))
        for qubit in range(target + 1):
            pulses.append(controls.rotate("prepare", qubit, echo - quarter[qubit], 2))
        pulses.append(controls.rotate("prepare", target, echo + wait, 1))
        entered.append(now)
        echoes.append(echo)
        joined.append(pulses[-1].end)
        angle_errors.append(math.pi / 2 * (wait / exact_wait - 1))

    sensing = np.array([controls.rotation(qubit).sensing for qubit in range(n)])
    # Qubit j meets the echoes of the n - 1 - j later gates, and must be left with the sign +1.
    first_sign = (-1.0) ** (n - 1 - np.arange(n))
    joining = Ramp(np.sin(np.pi / 2 * controls.progress(RAMP_MOMENTS)), np.array(quarter, float))
    entry = Steps((joined - sensing)[:, None], first_sign[:, None], joining)
    echo_sizes = np.triu(np.tile(2 * first_sign[1:], (n, 1)))
    echo_steps = Steps(np.tile(np.array(echoes, float), (n, 1)), echo_sizes, controls.flips.ramp)

    # A target senses from its first π/2 pulse, which is an entry, to its second.
    is_target = (np.arange(n) > 0)[:, None]
    opened = np.array(entered) + quarter - sensing
    closed = np.array(joined) - quarter + sensing
    target_times = np.column_stack([opened, [start, *echoes], closed])
    target_steps = Steps(target_times, is_target * np.array([1.0, -2.0, 1.0]), joining)
    return Preparation(
        tuple(pulses),
        end=pulses[-1].end,
        phase=0.0,
        lead=sensing * first_sign,
        entered=np.array(entered, dtype=float),
        steps=(entry, echo_steps),
        angle_errors=tuple(angle_errors),
        targets=FilterFunction((target_steps,)),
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


def _check_dipolar(controls: Controls) -> None:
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
    slowest = max(controls.rotation(qubit).length for qubit in range(n))
    for coupling in platform.dipolar_coupling:
        if controls.nearest(1e9 / (4 * coupling)) < _SHORTEST_WAIT * slowest:
            raise InputError(
                f"platform.dipolar_coupling = {coupling:g} Hz is too strong for pulses as slow as "
                "pi_time; the coupling must stay below a tenth of 1 / pi_time"
            )
