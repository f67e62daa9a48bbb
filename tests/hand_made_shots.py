"""Shots of several groups that are laid out without the sequencer, and what QuTiP makes of them."""

from itertools import combinations, pairwise

import numpy as np
from qupulse.pulses import ConstantPT, SequencePT
from scipy import stats

from dfs_drivers.simulated import SimulatedLab
from dfs_drivers.simulated.waveforms.sampling import sample
from dfs_pulses import load_config
from qutip_reference import qutip
from support import PERFECT, chain

BITS = {"readout": "bits", "readout_error_0": 0.0, "readout_error_1": 0.0}
PRESETS = {"ms": "ca40", "heralded": "nv-cryo", "dipolar": "nv-room", "product": "ca40"}
WINDOW = 200_000  # ns
MIXED = [[0, 2, 5], [1, 4], [3]]  # of seven qubits, so that qubit 6 sits out
NEIGHBOURS = [[0, 1, 2], [3, 4], [5]]


class Rig:
    """A lab, and one shot for these `groups`, as a list of (channel, start, length) in ns."""

    def __init__(self, preparation, groups, auto, n=7, field="0 nT", simulation=(), **platform):
        platform = PERFECT | BITS | {"herald_probability": 1.0} | platform
        platform |= {"preparation": preparation, "groups": "auto" if auto else groups}
        tables = chain(n, PRESETS[preparation], "1 ms", field, **platform)
        tables["noise"] = [{"name": "b", "values": [1] * n}]
        tables["simulation"] |= dict(simulation)
        self.config = load_config(tables)
        self.platform, self.lab = self.config.platform, SimulatedLab(self.config)
        self.groups, self.auto = groups, auto

    def pulses(self, groups=None, flips=None):
        """Qubit j flips after flips[j] of the window. Gates are listed in `self.gates` too."""
        platform, groups = self.platform, groups or self.groups
        pump, flip = round(platform.pump_time * 1e9), round(platform.pi_time[0] * 1e9)
        pulses, self.gates = [("sync", 0, 100), (platform.pump_channel, 100, pump)], []
        start = now = 100 + pump
        joint = [g for g in groups if len(g) > 1 and platform.preparation != "product"]
        for number, group in enumerate(joint):
            pulses += self._entangling(group, number, now + 10 if self.auto else start)
            now = max(begin + length for _, begin, length in pulses)
        if "herald" in platform.channels:
            pulses.append(("herald", start, now - start))
        alone = [j for group in groups if group not in joint for j in group]
        pulses += [(f"q{j}_q", now, flip // 2) for j in alone]
        closes = now + flip + WINDOW
        for j in (j for group in groups for j in group):
            share = 0.2 + 0.1 * j if flips is None else flips[j]
            pulses.append((f"q{j}_i", now + flip // 2 + round(share * WINDOW), flip))
            pulses.append((f"q{j}_q", closes + flip, flip // 2))
        detection = round(platform.detection_time * 1e9)
        lines = platform.detect_channel, "count"
        return pulses + [(line, closes + 2 * flip, detection) for line in lines]

    def _entangling(self, group, number, start):
        platform = self.platform
        if platform.preparation == "dipolar":
            flip, wait = (
                round(platform.pi_time[0] * 1e9),
                round(0.25e9 / platform.dipolar_coupling[0]),
            )
            pulses = [(f"q{group[0]}_q", start, flip // 2)]
            for target in group[1:]:
                start = sum(pulses[-1][1:])
                pulses.append((f"q{target}_q", start, flip // 2))
                pulses += [(f"q{j}_i", start + wait, flip) for j in group if j <= target]
                pulses.append((f"q{target}_i", start + 2 * wait + flip // 2, flip // 2))
            return pulses
        name = number if isinstance(platform.groups, tuple) else ""
        gate = round(platform.gate_time * 1e9)
        quarter = round(platform.global_pi_time * 1e9 / 2)
        quarter *= platform.preparation == "ms" and len(group) % 2
        self.gates.append((group, start, gate, quarter))
        pulses = [(f"entangle{name}", start, gate), (f"global{name}", start + gate, quarter)]
        pulses += [(f"select{j}", start, gate + quarter) for j in group if self.auto]
        return [pulse for pulse in pulses if pulse[2]]

    def program(self, pulses):
        pieces = []
        for a, b, on in slices(pulses):
            pieces.append(
                ConstantPT(b - a, {name: float(name in on) for name in self.lab.channels})
            )
        return SequencePT(*pieces).create_program()

    def traces(self, pulses=None):
        return next(sample([self.program(pulses or self.pulses())], self.lab.channels))

    def play(self, shots, pulses=None, seed=1):
        return self.lab.play(np.full(shots, self.lab.add(self.traces(pulses))), 0, seed)

    def expected(self, pulses, shifts, absent=()):
        """QuTiP's chance of each bit string, for `shifts` in rad/s."""
        platform, n = self.platform, self.platform.qubits
        x, y, z = (
            [qutip.expand_operator(s(), [2] * n, j) * (j not in absent) for j in range(n)]
            for s in (qutip.sigmax, qutip.sigmay, qutip.sigmaz)
        )
        static = sum(-shift / 2e9 * z[j] for j, shift in enumerate(shifts))
        if platform.preparation == "dipolar":
            for hertz, (one, other) in zip(platform.dipolar_coupling, pairwise(z), strict=True):
                static += 2 * np.pi * hertz / 4e9 * one * other
        state, zero = qutip.basis([2] * n, [0] * n), 0 * static
        for a, b, on in slices(pulses):
            drives = [x[j] * (f"q{j}_i" in on) + y[j] * (f"q{j}_q" in on) for j in range(n)]
            hamiltonian = static + sum(drives) * np.pi / platform.pi_time[0] / 2e9
            for group, start, gate, quarter in self.gates:
                if platform.preparation == "heralded" and a == start + gate:
                    state = (state + np.prod([x[j] for j in group]) * state).unit()
                elif platform.preparation == "ms" and start <= a < start + gate:
                    pairs = sum((x[i] * x[j] for i, j in combinations(group, 2)), zero)
                    hamiltonian += pairs * np.pi / 4 / gate
                elif start + gate <= a < start + gate + quarter:
                    hamiltonian += sum(x[j] for j in group) * np.pi / 4 / quarter
            state = (-1j * (b - a) * hamiltonian).to("dense").expm() * state
        return np.abs(state.full().ravel()) ** 2


def slices(pulses):
    edges = sorted({0} | {t for _, start, length in pulses for t in (start, start + length)})
    for a, b in pairwise(edges):
        yield a, b, {name for name, start, length in pulses if start <= a < start + length}


def parities(readings, groups):
    return np.array([np.prod([1 - 2 * readings[f"q{j}"] for j in g], axis=0) for g in groups])


def strings(n):
    return {f"q{j}": np.arange(2**n) >> (n - 1 - j) & 1 for j in range(n)}


def assert_drawn_from(readings, chances):
    n = int(np.log2(len(chances)))
    drawn = 2 ** np.arange(n)[::-1] @ [readings[f"q{j}"] for j in range(n)]
    seen, expected = np.bincount(drawn, minlength=2**n), chances / chances.sum() * len(drawn)
    common = expected > 5
    assert seen[~common].sum() <= 2 * expected[~common].sum() + 5
    misfit = np.sum((seen - expected)[common] ** 2 / expected[common])
    assert stats.chi2.sf(misfit, max(common.sum() - 1, 1)) > 1e-3


def layout(preparation):
    return NEIGHBOURS if preparation == "dipolar" else MIXED
