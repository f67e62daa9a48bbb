"""A lab that is only Qiskit, running our OpenQASM. It shares no code with the simulated lab."""

from functools import lru_cache

import numpy as np
from qiskit import QuantumCircuit, qasm3
from qiskit.quantum_info import Statevector

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
parsed = lru_cache(256)(qasm3.loads)  # which takes 50 ms


def with_field(text, turn):
    """The circuit without its measurements, and with each delay replaced by an rz.

    turn(qubit, start, end) is the angle for a delay, whose times are in seconds from the first
    gate. Gates take no time, and one on several qubits waits for the last of them.
    """
    loaded = parsed(text)
    circuit, clock = QuantumCircuit(loaded.num_qubits), np.zeros(loaded.num_qubits)
    for step in loaded.data:
        qubits = [loaded.find_bit(qubit).index for qubit in step.qubits]
        start = clock[qubits] = clock[qubits].max()
        if step.name == "delay":
            clock[qubits] += step.operation.duration * SECONDS[step.operation.unit]
            circuit.rz(turn(qubits[0], start, clock[qubits[0]]), qubits[0])
        elif step.name == "measure":
            assert loaded.find_bit(step.clbits[0]).index == qubits[0]
        else:
            circuit.append(step.operation, qubits)
    return circuit


def mean_parity(circuit):
    chances = Statevector(circuit).probabilities()
    return float(chances @ [(-1) ** index.bit_count() for index in range(len(chances))])


class QiskitLab:
    """Plays `qasm_texts`, one a setting, with each qubit's frequency raised by `shifts` in rad/s.

    `shifts` is (qubits,), or (settings, qubits) if it differs by setting, as it does with `chop`.
    """

    def __init__(self, qasm_texts, shifts):
        self.qubits = np.shape(shifts)[-1]
        rows = np.broadcast_to(shifts, (len(qasm_texts), self.qubits))
        self.circuits = [
            with_field(text, lambda qubit, start, end, row=row: row[qubit] * (end - start))
            for text, row in zip(qasm_texts, rows, strict=True)
        ]
        self.probabilities = np.array([Statevector(c).probabilities() for c in self.circuits])

    def sample(self, setting_order, rng):
        """Bits (shots, qubits) for the settings (shots,); column j is q[j]."""
        setting_order = np.asarray(setting_order)
        outcomes = np.zeros(len(setting_order), dtype=int)
        for setting in np.unique(setting_order):
            shots = setting_order == setting
            outcomes[shots] = rng.choice(2**self.qubits, shots.sum(), p=self.probabilities[setting])
        return outcomes[:, None] >> np.arange(self.qubits) & 1  # Qiskit's q[0] is the lowest bit
