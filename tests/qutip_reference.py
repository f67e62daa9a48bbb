"""QuTiP integrating a qupulse program. It shares no code with the simulated lab."""

import itertools
import math
import warnings

import numpy as np

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import qutip

OPTIONS = {"atol": 1e-9, "rtol": 1e-8, "nsteps": 10**7}


def _leaves(program):
    for _ in range(program.repetition_count):
        if program.is_leaf():
            yield program.waveform
        else:
            for child in program:
                yield from _leaves(child)


def _addressed(platform, level, line):
    """The groups on which the gate lines of this name act now."""
    if platform.groups == "auto":
        selected = [j for j in range(platform.qubits) if np.any(level.get(f"select{j}"))]
        groups = {line: tuple(selected)}
    elif platform.groups:
        several = [group for group in platform.groups if len(group) > 1]
        groups = {f"{line}{index}": group for index, group in enumerate(several)}
    else:
        groups = {line: tuple(range(platform.qubits))}
    return {group for name, group in groups.items() if np.any(level.get(name))}


class Reference:
    """Times are in ns. `pieces` holds each stretch's length and control Hamiltonian.

    They follow each other from `start` on. A herald's gate stands there with a length of zero.
    The lines' delays are left out.
    """

    def __init__(self, program, platform):
        n = self.n = platform.qubits

        def on(operator, qubit):
            return qutip.expand_operator(operator, [2] * n, qubit)

        x, y, self.z = (
            [on(s(), j) for j in range(n)] for s in (qutip.sigmax, qutip.sigmay, qutip.sigmaz)
        )
        static = 0 * x[0]
        if platform.preparation == "dipolar":
            for j, hertz in enumerate(platform.dipolar_coupling):
                static += 2 * np.pi * hertz / 1e9 / 4 * self.z[j] * self.z[j + 1]
        self.pieces, self.start, now, heralding = [], 0.0, 0.0, set()
        for wave in _leaves(program):
            length = float(wave.duration)
            steady = wave.constant_value_dict() and (
                length > 1e5 or not platform.intermediate_frequency
            )
            times = np.zeros(1) if steady else np.arange(length)
            level = {name: wave.get_sampled(name, times) for name in wave.defined_channels}
            terms = []
            gates = _addressed(platform, level, "entangle")
            for group in _addressed(platform, level, "global"):
                rate = np.pi / platform.global_pi_time / 2e9
                terms.append((sum(x[j] for j in group), [rate]))
            if platform.preparation == "ms":
                for a, b in (pair for g in gates for pair in itertools.combinations(g, 2)):
                    terms.append((x[a] * x[b], [np.pi / platform.gate_time / 4e9]))
            elif platform.preparation == "heralded":
                for first, *others in heralding - gates:  # |0…0⟩ becomes a GHZ state at once
                    flips = math.prod((x[j] for j in others), start=x[first])
                    self.pieces.append((0, (self.z[first] + flips) / np.sqrt(2)))
                heralding = gates
            for j in range(n):
                i, q = (level[name] for name in platform.drive_channels(j))
                mixer = np.exp(-2j * np.pi * platform.intermediate_frequency * (now + times) / 1e9)
                rabi = (i + 1j * q) * mixer * np.pi / platform.pi_time[j] / 2e9
                terms += [(x[j], rabi.real), (y[j], rabi.imag)]
            now += length
            hamiltonian = static
            for operator, values in terms:
                if np.ptp(values) < 1e-12:
                    hamiltonian = hamiltonian + operator * values[0]
                else:
                    steps = qutip.coefficient(values, tlist=now - length + times, order=0)
                    hamiltonian = hamiltonian + qutip.QobjEvo([operator, steps])
            if level["count"].any():
                break
            self.pieces.append((length, hamiltonian))
            untouched = heralding and all(length for length, _ in self.pieces)
            if level[platform.pump_channel].any() or untouched:
                self.pieces, self.start = [], now

    def probabilities(self, shifts, coherence_time=None, options=OPTIONS, oscillating=None):
        """Of each bit string, when the qubits' frequencies are raised by `shifts` in rad/s.

        `oscillating` is (amplitudes, frequency, phase), or a list of such. Each raises qubit j by
        a further amplitudes[j] sin(2π frequency t + phase) rad/s, with the frequency in Hz and t
        from the program's start, where `sync` rises.
        """
        tones = [oscillating] if isinstance(oscillating, tuple) else oscillating or []
        field, longest_step = self._field(shifts), np.inf
        for amplitudes, frequency, phase in tones:
            wave = _sine(2 * np.pi * frequency / 1e9, phase)
            field = field + qutip.QobjEvo([self._field(amplitudes), wave])
            longest_step = min(longest_step, 1e9 / frequency / 8)
        jumps = [z / np.sqrt(2e9 * t) for z, t in zip(self.z, coherence_time or (), strict=False)]
        n, now = self.n, self.start
        state = qutip.basis([2] * n, [0] * n)
        for length, hamiltonian in self.pieces:
            if not length:
                state = hamiltonian * state if state.isket else hamiltonian * state * hamiltonian
                continue
            step = 1.0 if isinstance(hamiltonian, qutip.QobjEvo) else longest_step
            state = qutip.mesolve(
                hamiltonian + field,
                state,
                [now, now + length],
                jumps,
                options=options | ({"max_step": step} if step < np.inf else {}),
            ).final_state
            now += length
        return (state.proj() if state.isket else state).diag().real

    def _field(self, shifts):
        return sum(-shift / 2e9 * z for shift, z in zip(shifts, self.z, strict=True))


def _sine(omega, phase):
    return lambda t: math.sin(omega * t + phase)
