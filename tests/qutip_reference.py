"""QuTiP integrating a qupulse program. It shares no code with the simulated lab."""

import itertools
import warnings

import numpy as np

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import qutip

OPTIONS = {"atol": 1e-9, "rtol": 1e-8, "nsteps": 10**7}


class Reference:
    """Times are in ns. `pieces` holds each stretch's length and control Hamiltonian."""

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
        pairs = sum((a * b for a, b in itertools.combinations(x, 2)), 0 * x[0])
        self.pieces, self.heralded, now = [], platform.preparation == "heralded", 0.0
        for leaf in program:
            wave, length = leaf.waveform, float(leaf.duration)
            steady = wave.constant_value_dict() and (
                length > 1e5 or not platform.intermediate_frequency
            )
            times = np.zeros(1) if steady else np.arange(length)
            level = {name: wave.get_sampled(name, times) for name in wave.defined_channels}
            terms = []
            if "global" in level:
                terms.append((sum(x), level["global"] * np.pi / platform.global_pi_time / 2e9))
            if platform.preparation == "ms":
                terms.append((pairs, level["entangle"] * np.pi / platform.gate_time / 4e9))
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
                    steps = qutip.coefficient(values, tlist=times, order=0)
                    hamiltonian = hamiltonian + qutip.QobjEvo([operator, steps])
            if level["count"].any():
                break
            self.pieces.append((length, hamiltonian))
            if level[platform.pump_channel].any() or (self.heralded and level["entangle"].any()):
                self.pieces = []

    def probabilities(self, shifts, coherence_time=None, options=OPTIONS):
        """Of each bit string, when the qubits' frequencies are raised by `shifts` in rad/s."""
        field = sum(-shift / 2e9 * z for shift, z in zip(shifts, self.z, strict=True))
        jumps = [z / np.sqrt(2e9 * t) for z, t in zip(self.z, coherence_time or (), strict=False)]
        n = self.n
        state = qutip.ghz_state(n) if self.heralded else qutip.basis([2] * n, [0] * n)
        for length, hamiltonian in self.pieces:
            fine = {"max_step": 1.0} if isinstance(hamiltonian, qutip.QobjEvo) else {}
            state = qutip.mesolve(
                hamiltonian + field, state, [0, length], jumps, options=options | fine
            ).final_state
        return (state.proj() if state.isket else state).diag().real
