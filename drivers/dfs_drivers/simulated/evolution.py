"""From decoded shots to final states, for many shots of different programs at once."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from dfs_drivers.simulated.decode import Shot
from dfs_drivers.simulated.fields import Dice, Fields
from dfs_drivers.simulated.states import Branches, Dense, Unitary, apply, precess, rotation
from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.config import Config
from dfs_pulses.errors import InputError

EXACT_GATE_QUBITS = 6  # above this, fields act on a Mølmer-Sørensen gate to first order only
MAX_DIPOLAR_QUBITS = 10


class Evolution:
    """The pulses of all programs in arrays of one shape, padded with pulses of no length.

    The last axis runs over the programs, so that indexing it by the order gives the shots.
    """

    def __init__(self, config: Config, shots: Sequence[Shot]) -> None:
        self._config, self._platform, n = config, config.simulation.platform, config.qubits
        self._dipolar = self._platform.preparation == "dipolar"
        self._dense = self._dipolar or (
            self._platform.preparation == "ms" and n <= EXACT_GATE_QUBITS
        )
        if self._dipolar and n > MAX_DIPOLAR_QUBITS:
            raise InputError(
                f"the simulated lab follows a dipolar preparation for up to {MAX_DIPOLAR_QUBITS} "
                f'qubits, not {n}; use platform.preparation = "heralded"'
            )
        drives = [drive for shot in shots for pulses in shot.drives for drive in pulses]
        pulses = max(1, *(len(pulses) for shot in shots for pulses in shot.drives))
        steps = max((len(drive.turns) for drive in drives), default=1)
        self._gates = np.array([shot.gate or (0.0, 0.0, 0.0) for shot in shots]).T
        self._edges = np.zeros((pulses, steps + 1, n, len(shots)))
        self._turns = np.zeros((pulses, steps, n, len(shots)), dtype=complex)
        for index, shot in enumerate(shots):
            self._fill(index, shot)
        # Dephasing lasts from the gate, or else a qubit's first pulse, to its last pulse.
        begin = np.where(self._gates[2] != 0, self._gates[1], self._first_pulse(shots))
        self._exposed = np.maximum(self._edges[-1, 0] - begin, 0)
        self._knots = _columns(
            [
                np.unique([0, *self._gates[:2, i], *self._edges[:, [0, -1], :, i].ravel()])
                for i in range(len(shots))
            ]
        )
        self.cost = max(pulses * (steps + 1) * n, len(self._knots), 2**n * self._dense)
        self._slices = _columns([np.unique(self._edges[..., i]) for i in range(len(shots))])

    def _fill(self, index: int, shot: Shot) -> None:
        """Each qubit's pulses go last in the table, so that its final pulse has a fixed place."""
        for qubit, pulses in enumerate(shot.drives):
            self._edges[:, :, qubit, index] = made = self._gates[1, index]
            for place, drive in enumerate(pulses, start=len(self._edges) - len(pulses)):
                if drive.edges[0] < made - 1:
                    raise InputError(
                        f"qubit {qubit} is driven before the entangling pulse has ended, which the "
                        "simulated lab cannot follow; check platform.delays and the `prepare` stage"
                    )
                self._edges[place, :, qubit, index] = drive.edges[-1]
                self._edges[place, : len(drive.edges), qubit, index] = drive.edges
                self._turns[place, : len(drive.turns), qubit, index] = drive.turns

    @staticmethod
    def _first_pulse(shots: Sequence[Shot]) -> Floats:
        return np.array([[p[0].edges[0] if p else 0.0 for p in shot.drives] for shot in shots]).T

    def states(self, order: Ints, truth: Floats, dice: Dice) -> Dense | Branches:
        platform, n = self._platform, self._config.qubits
        fields = Fields(self._config, truth, self._knots[:, order], dice)
        edges, turns = self._edges[..., order], self._turns[..., order]
        if any(platform.pulse_error):
            errors = dice.normal("area", len(turns), n) * np.array(platform.pulse_error)[:, None]
            turns *= 1 + errors[:, None]
        # Local dephasing, and a phase error of the lab's, act just before the last pulse.
        kick = np.zeros((n, len(order)))
        kick[0] = self._config.simulation.phase_offset
        if platform.coherence_time:
            rates = 2e-9 / np.array(platform.coherence_time)[:, None]
            kick -= np.sqrt(rates * self._exposed[:, order]) * dice.normal("dephasing", n)
        if self._dipolar:
            return self._coupled(self._slices[:, order], edges, turns, -kick, fields)
        gates = self._gates[:, order]
        opened, made = fields.phase(gates[:2, None])
        state = self._entangled(gates[2], made - opened, dice)
        state.turn(_local(edges, turns, -kick, fields, made))
        return state

    def _entangled(self, shares: Floats, phases: Floats, dice: Dice) -> Dense | Branches:
        n, shots = phases.shape
        if self._dense:
            state = Dense(n, shots)
            for share in np.unique(shares[shares != 0]):
                state.entangle(share * np.pi / 4, phases, shares == share)
            return state
        on, zero = shares != 0, np.zeros((n, shots))
        if self._platform.preparation == "heralded":
            return Branches(rotation(zero + 0j, zero), on + 0j)
        # The gate is a turn by nπ/2 about x, times 1 + i X…X.
        unitary = rotation(zero + on * (n * np.pi / 2) + 0j, zero)
        if n % 2 == 0:  # for odd n the gate takes up no phase to first order
            weight = np.mean(np.sin((np.arange(1000) + 0.5) * np.pi / 2000) ** (n - 1))
            unitary = precess(weight * phases, *unitary)
        # A gate of the wrong area leaves the GHZ state only in part; the rest has a random sign.
        values, index = np.unique(shares, return_inverse=True)
        kept = np.array([_gate_overlap(n, share) for share in values])[index]
        sign = np.where(dice.uniform("gate area") < (1 + kept) / 2, 1, -1)
        return Branches(unitary, 1j * sign * on)

    def _coupled(
        self, slices: Floats, edges: Floats, turns: Floats, kick: Floats, fields: Fields
    ) -> Dense:
        """Pulses while neighbours stay coupled by H = 2π J Z Z / 4, in symmetric split steps."""
        state = Dense(*kick.shape)
        coupling = np.array(self._platform.dipolar_coupling)[:, None] * (np.pi / 2e9)
        starts, ends = edges[:, :-1], edges[:, 1:]
        rates = turns / np.maximum(ends - starts, 1e-9)
        phases = np.diff(fields.phase(slices[:, None]), axis=0)
        for start, end, phase in zip(slices[:-1], slices[1:], phases, strict=True):
            turn = (rates * ((starts <= start) & (start < ends))).sum(axis=(0, 1)) * (end - start)
            phase += kick * ((end == edges[-1, 0]) & (end > start))
            state.couple(coupling * (end - start) / 2)
            state.turn(rotation(turn, phase))
            state.couple(coupling * (end - start) / 2)
        return state


def _local(edges: Floats, turns: Floats, kick: Floats, fields: Fields, reached: Floats) -> Unitary:
    """Each qubit's unitary from the gate's end, where its phase had `reached` some value."""
    unitary: Unitary = np.ones(kick.shape, dtype=complex), np.zeros(kick.shape, dtype=complex)
    for place, (times, steps) in enumerate(zip(edges, turns, strict=True), start=1):
        phases = fields.phase(times)
        unitary = precess(phases[0] - reached + kick * (place == len(edges)), *unitary)
        for turn, phase in zip(steps, np.diff(phases, axis=0), strict=True):
            unitary = apply(rotation(turn, phase), *unitary)
        reached = phases[-1]
    return unitary


def _gate_overlap(n: int, share: float) -> float:
    """|⟨0| exp(-i ε Σ X_i X_j) |0⟩|² for the excess angle ε, summed in the x basis."""
    down = np.arange(n + 1)
    weights = np.exp(gammaln(n + 1) - gammaln(down + 1) - gammaln(n - down + 1) - n * np.log(2))
    return float(abs(weights @ np.exp(-1j * (share - 1) * np.pi / 8 * (n - 2 * down) ** 2)) ** 2)


def _columns(rows: list[Floats]) -> Floats:
    """Side by side, with the shorter ones repeating their last value."""
    size = max(2, *map(len, rows))
    return np.array([np.pad(row, (0, size - len(row)), mode="edge") for row in rows]).T
