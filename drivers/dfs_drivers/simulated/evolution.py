"""From a batch's pulses and fields to the state that is measured. Times are in ns."""

from collections.abc import Iterator

import numpy as np

from dfs_drivers.simulated import gates
from dfs_drivers.simulated.batch import Batch
from dfs_drivers.simulated.fields import Field
from dfs_drivers.simulated.states import (
    Dense,
    Grouped,
    Unitary,
    after_idling,
    apply,
    in_sequence,
    rotation,
    z_values,
)
from dfs_drivers.simulated.waveforms.programs import Programs
from dfs_drivers.simulated.waveforms.steps import LONGEST_SWING, Steps
from dfs_drivers.simulated.world import NS, World
from dfs_pulses.arrays import Bools, Complexes, Floats
from dfs_pulses.config.platform import Platform
from dfs_pulses.errors import InputError

MAX_DIPOLAR_QUBITS = 10

_CACHED_VALUES = 16_000  # several arrays of this size, one value a qubit, stay in the cache
_CACHED_AMPLITUDES = 64_000  # fewer arrays hold whole states, so these may be larger
_MOST_VALUES = 2_000_000  # of an array with a row for each pulse; it bounds the memory
_FEWEST_SHOTS = 50  # in a batch, or NumPy's cost for each call outweighs the arithmetic


def batch_size(programs: Programs, platform: Platform) -> int:
    """How many shots to simulate at once."""
    n = platform.qubits
    cached = _CACHED_VALUES // n
    if programs.chains:  # which are simulated one after the other
        qubits = max(chain.stop - chain.start for chain in programs.chains)
        cached = min(_CACHED_VALUES // qubits, _CACHED_AMPLITUDES // 2**qubits)
    elif platform.preparation == "ms":
        sizes = programs.groups_of_size[1 : gates.EXACT_GATE_QUBITS + 1]
        amplitudes = sizes @ 2 ** np.arange(1, len(sizes) + 1)
        cached = min(cached, _CACHED_AMPLITUDES // max(1, int(amplitudes)))
    longest = max(programs.pulses * n, len(programs.knots))
    return max(_FEWEST_SHOTS, min(cached, _MOST_VALUES // longest))


def final_state(world: World, batch: Batch, field: Field, present: Bools) -> Grouped:
    """The state of each shot after its last pulse, if its preparation has worked.

    A qubit that is not `present` (qubits, shots) has no part in a gate or a coupling, and its own
    bit means nothing. A heralded state loses it only after the herald, which leaves the others as
    if it had not been read.
    """
    platform = world.simulation.platform
    omega = field.omega if world.lock_in or _moves_during_a_pulse(field, platform) else 0.0
    steps = batch.programs.steps(omega)
    unitaries = _step_unitaries(world, batch, field, steps)
    if platform.preparation == "dipolar":
        return _with_coupling(platform, batch, steps, unitaries, present)
    state = Grouped(platform.qubits, len(batch.order), [])
    if platform.preparation == "ms":
        in_gates = gates.GateField(batch, field, omega)
        for groups in batch.groups(present):
            state.parts.append((groups.places, gates.molmer_sorensen(batch, groups, in_gates)))
    else:
        for groups in batch.groups():
            state.parts.append((groups.places, gates.heralded(batch, groups)))
    # Without a coupling, all that follows the gate is one unitary for each qubit.
    local = in_sequence(next(unitaries))
    for chunk in unitaries:
        local = apply(in_sequence(chunk), *local)
    state.turn(local)
    return state


def _moves_during_a_pulse(field: Field, platform: Platform) -> bool:
    """Mains hum does not, so its mean over each pulse will do."""
    gate_time = platform.gate_time if platform.preparation == "ms" else 0.0
    return field.omega * max(gate_time, *platform.pi_time) * NS > LONGEST_SWING


def _step_unitaries(world: World, batch: Batch, field: Field, steps: Steps) -> Iterator[Unitary]:
    """Each step with the idle time before it, in chunks of the shape (steps, qubits, shots)."""
    order = batch.order
    areas, kick = _pulse_areas(world, batch), _phase_kick(world, batch)
    reached = field.phase(batch.programs.gate_end.take(order, axis=-1)[None])
    size = max(1, _CACHED_VALUES // kick.size)
    for first in range(0, len(steps.turn), size):
        chunk = slice(first, first + size)
        phases = field.phase(steps.times[:, chunk].take(order, axis=-1))
        turn, phase = steps.turn[chunk].take(order, axis=-1), phases[-1] - phases[0]
        if areas is not None:
            turn *= np.take_along_axis(areas, steps.pulse[chunk].take(order, axis=-1), axis=0)
        if steps.slope_weight is not None and steps.bend_weight is not None:
            weights = (
                w[chunk].take(order, axis=-1) for w in (steps.slope_weight, steps.bend_weight)
            )
            turn, phase = _as_if_steady(turn, phases, *weights)
        idle = phases[0] - np.concatenate([reached, phases[-1, :-1]])
        if steps.opens_last_pulse[chunk].any():
            idle += kick * steps.opens_last_pulse[chunk].take(order, axis=-1)
        reached = phases[-1, -1:]
        yield after_idling(rotation(turn, phase), idle)


def _pulse_areas(world: World, batch: Batch) -> Floats | None:
    """(pulses, qubits, shots) each pulse's area over its nominal one, or None if all are right."""
    rms = world.flaws.pulse_error
    if not rms.any():
        return None
    return 1 + rms * batch.dice.normal("area", batch.programs.pulses, len(rms))


def _phase_kick(world: World, batch: Batch) -> Floats:
    """(qubits, shots) the phase from T2 and from `phase_offset`, added just before the last pulse.

    A Gaussian phase of variance 2 t / T2 leaves the coherence exp(-t / T2).
    """
    rate = world.flaws.decay_rate
    kick = np.zeros((len(rate), len(batch.order)))
    if rate.any():
        rms = np.sqrt(2 * rate * batch.programs.exposed.take(batch.order, axis=-1))
        kick = rms * batch.dice.normal("dephasing", len(rate))
    if offset := world.simulation.phase_offset:
        # On the first qubit of each group, which an odd number of flips has turned over.
        kick -= offset * batch.programs.leads[:, batch.order]
    return kick


def _as_if_steady(
    turn: Complexes, phases: Floats, slope_weight: Floats, bend_weight: Floats
) -> tuple[Complexes, Floats]:
    """The turn and the phase with which a steady field acts on a step as the moving one does.

    `phases` (4, ...) are reached at the ends of the step's thirds. They fix the field as
    mean + slope P1(u) + bend P2(u), in Legendre polynomials of the time u from -1 to 1. The drive
    turns the field's axis by θu/2, and P_l(u) exp(iθu/2) has the mean i^l j_l(θ/2). So to first
    order in the field, the slope tilts the drive's axis, and the bend takes from the phase.
    The terms with 1/60 are the next order in the field, from the Magnus series of sixth order.
    """
    early, middle, late = np.diff(phases, axis=0)
    mean = phases[-1] - phases[0]
    slope = (late - early) * (9 / 4)
    bend = (mean - 3 * middle) * (9 / 4)
    stretch = 1 + (bend * mean - slope**2) / 60
    tilt = slope_weight * slope * (1 + mean**2 / 60)
    return turn * (stretch - 1j * tilt), mean - bend_weight * bend


def _with_coupling(
    platform: Platform, batch: Batch, steps: Steps, unitaries: Iterator[Unitary], present: Bools
) -> Grouped:
    """The steps while neighbours stay coupled by H = 2π J Z Z / 4.

    The coupling acts from the middle of each step to the middle of the next (Strang's splitting).
    It commutes with the fields, so this is exact between pulses.
    """
    chains, shots = batch.programs.chains, len(batch.order)
    couplings = [_coupling_factors(platform, batch, steps, chain, present) for chain in chains]
    places = np.arange(platform.qubits * shots).reshape(-1, shots)
    states = [Dense(_dense_size(chain), shots) for chain in chains]
    for a, b in (unitary for chunk in unitaries for unitary in zip(*chunk, strict=True)):
        for chain, state, factors in zip(chains, states, couplings, strict=True):
            state.amplitudes *= next(factors)
            state.turn((a[chain], b[chain]))
    parts = zip(chains, states, strict=True)
    return Grouped(platform.qubits, shots, [(places[chain], state) for chain, state in parts])


def _dense_size(chain: slice) -> int:
    n: int = chain.stop - chain.start
    if n > MAX_DIPOLAR_QUBITS:
        raise InputError(
            f"the simulated lab follows a dipolar coupling for up to {MAX_DIPOLAR_QUBITS} qubits "
            f'in a row, not {n}; use platform.preparation = "heralded", or give groups that are '
            'far apart a dipolar_coupling of "0.01 Hz" between them'
        )
    return n


def _coupling_factors(
    platform: Platform, batch: Batch, steps: Steps, chain: slice, present: Bools
) -> Iterator[Complexes]:
    """For each step, what the coupling before it does to a chain's amplitudes (2ⁿ, shots)."""
    present = present[chain]
    n = len(present)
    kinds = batch.order * 2**n + 2 ** np.arange(n) @ present  # the same program and qubits
    _, examples, which = np.unique(kinds, return_index=True, return_inverse=True)
    linked = (present[:-1] & present[1:])[:, examples]
    hertz = np.array(platform.dipolar_coupling[chain.start : chain.stop - 1])[:, None] * linked
    z = z_values(n)
    energies = (z[:, :-1] * z[:, 1:]) @ (2 * np.pi * hertz / NS / 4)
    middles = steps.times[:, :, chain.start, batch.order[examples]].mean(axis=0)
    for wait in np.diff(middles, axis=0, prepend=middles[:1]):
        yield np.exp(-1j * energies * wait).take(which, axis=1)
