"""The pulses of all programs, cut into steps of constant drive. Times are in ns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.special import spherical_jn

from dfs_drivers.simulated.waveforms.drives import Track
from dfs_pulses.arrays import Bools, Complexes, Floats, Ints
from dfs_pulses.config.platform import Platform

# Under an oscillating field, these limits on one step keep the chances within 1e-3 of QuTiP's
# over hundreds of flips.
LONGEST_SWING = 0.3  # rad of the field's own phase
_LARGEST_TURN = 1.2 * np.pi  # a flip fits, and j0(θ/2) below stays far from its zero at 2π
_LARGEST_COUPLED_TURN = 0.6 * np.pi  # the coupling acts between steps, so also halfway in a flip
_SAFE_COUPLING = 0.2  # J times the summed length of a qubit's pulses, up to which that is enough


@dataclass(frozen=True)
class Steps:
    """Arrays (steps, qubits, programs). Shorter programs begin with steps of no length.

    Attributes:
        times: (2, steps, qubits, programs) each step's start and end. Under an oscillating field
            there are four, with the ends of the step's thirds.
        turn: θx + iθy.
        pulse: the number of the pulse that a step is part of. Last pulses have the same number.
        opens_last_pulse: true for the first step of a qubit's last pulse.
        slope_weight, bend_weight: j1 / (θ j0) and j2 / j0, spherical Bessel functions of θ/2, which
            say how much a field's change within the step matters. None for slow fields.
    """

    times: Floats
    turn: Complexes
    pulse: Ints
    opens_last_pulse: Bools
    slope_weight: Floats | None
    bend_weight: Floats | None


def lay_out(
    programs: Sequence[Sequence[Track]],
    gate_end: Floats,
    chains: Sequence[slice],
    pulses: int,
    omega: float,
    platform: Platform,
) -> Steps:
    """Steps that resolve a field of `omega` rad/ns, for at most `pulses` pulses on a qubit.

    A qubit's steps follow its `gate_end` (qubits, programs). The qubits of each of the coupled
    `chains` have their steps at the same times.
    """
    if omega:
        largest = _largest_coupled_turn(platform, pulses) if chains else _LARGEST_TURN
        refined = cache(partial(_refined, omega=omega, largest_turn=largest))
        programs = [[refined(track) for track in tracks] for tracks in programs]
    if chains:
        programs = [
            [track for chain in chains for track in _on_common_times(tracks[chain])]
            for tracks in programs
        ]

    count = max(1, *(len(track.turn) for tracks in programs for track in tracks))
    shape = (count, len(programs[0]), len(programs))
    start = np.zeros(shape) + gate_end
    end, turn, pulse = start.copy(), np.zeros(shape, dtype=complex), np.zeros(shape, dtype=int)
    for index, tracks in enumerate(programs):
        for qubit, track in enumerate(tracks):
            place = np.s_[count - len(track.turn) :, qubit, index]
            start[place], end[place], turn[place] = track.start, track.end, track.turn
            pulse[place] = pulses + track.pulse

    in_last_pulse = (pulse == pulses - 1) & (turn != 0)
    opens_last_pulse = in_last_pulse & (np.cumsum(in_last_pulse, axis=0) == 1)
    if not omega:
        return Steps(np.array([start, end]), turn, pulse, opens_last_pulse, None, None)
    j0, j2 = (spherical_jn(order, np.abs(turn) / 2) for order in (0, 2))
    slope_weight = (j0 + j2) / (6 * j0)  # as j1(x) / x = (j0 + j2) / 3, which holds at 0 too
    return Steps(np.linspace(start, end, 4), turn, pulse, opens_last_pulse, slope_weight, j2 / j0)


def _largest_coupled_turn(platform: Platform, pulses: int) -> float:
    """The splitting's error grows with the coupling during pulses, and as the step squared."""
    coupling = max(platform.dipolar_coupling, default=0.0) * max(platform.pi_time) * pulses
    return _LARGEST_COUPLED_TURN / math.sqrt(max(coupling / _SAFE_COUPLING, 1.0))


def _refined(track: Track, omega: float, largest_turn: float) -> Track:
    """Each step cut into as many equal parts as the limits ask for."""
    length = track.end - track.start
    needed = np.maximum(omega * length / LONGEST_SWING, np.abs(track.turn) / largest_turn)
    parts = np.ceil(needed).astype(int)
    step = np.repeat(np.arange(len(parts)), parts)
    part = np.arange(len(step)) - (np.cumsum(parts) - parts)[step]
    start, end = (track.start[step] + length[step] * (part + i) / parts[step] for i in (0, 1))
    return Track(start, end, track.turn[step] / parts[step], track.pulse[step])


def _on_common_times(tracks: Sequence[Track]) -> list[Track]:
    """A step for all qubits between any two edges, as long as any of them is driven."""
    edges = np.unique(np.concatenate([times for t in tracks for times in (t.start, t.end)]))
    cut = [_cut(track, edges[:-1], edges[1:]) for track in tracks]
    driven = np.any([track.turn != 0 for track in cut], axis=0)
    return [Track(t.start[driven], t.end[driven], t.turn[driven], t.pulse[driven]) for t in cut]


def _cut(track: Track, start: Floats, end: Floats) -> Track:
    """The track on finer steps, with a turn of zero where it is idle."""
    if not len(track.turn):
        return Track(start, end, np.zeros(len(start), dtype=complex), np.full(len(start), -1))
    step = np.maximum(np.searchsorted(track.start, start, side="right") - 1, 0)
    inside = (track.start[step] <= start) & (start < track.end[step])
    share = inside * (end - start) / (track.end - track.start)[step]
    return Track(start, end, track.turn[step] * share, track.pulse[step])
