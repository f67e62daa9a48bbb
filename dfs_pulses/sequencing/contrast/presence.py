"""Analysis phases that cancel the fringes of shots in which some qubits are absent."""

from functools import reduce
from itertools import cycle, islice
from operator import xor

from dfs_pulses.config.platform import Platform
from dfs_pulses.sequencing.schedule import Groups

_MOST_BITS = 3  # each doubles the number of programs
_LABELS = (1, 2, 4, 7, 3, 5, 6)  # all that three bits allow, the independent ones first


def phase_cycle(platform: Platform, groups: Groups) -> list[tuple[int, ...]]:
    """Up to eight sets of qubits for `schedule(turned=)`, to be played equally often.

    Each has an even number of every group's qubits, and so leaves its parity as it is. The fringe
    that remains when some qubits are absent is reversed by half of the sets. That holds for any
    absent qubits in a group of up to four, and for any single one in a larger group. A group that
    is absent altogether shows no fringe.

    Each qubit has a binary label, and set s holds it if s and the label share an odd number of
    bits. So the fringe without some qubits survives only if their labels add up to zero, by XOR.
    """
    presence = platform.presence or (1.0,) * platform.qubits
    blinking = [group for group in groups if any(presence[qubit] < 1 for qubit in group)]
    bits = min(_MOST_BITS, max(map(len, blinking), default=1) - 1)
    labels = {
        int(qubit): label
        for group in blinking
        for qubit, label in zip(group, _labels(len(group)), strict=True)
    }
    return [
        tuple(sorted(qubit for qubit, label in labels.items() if (label & step).bit_count() % 2))
        for step in range(2**bits)
    ]


def _labels(size: int) -> list[int]:
    """Labels that add up to zero, of which none is zero unless it is alone."""
    labels = list(islice(cycle(_LABELS), size - 1))
    if labels and not reduce(xor, labels):
        labels[-1] = _LABELS[(size - 1) % len(_LABELS)]  # the next one in its place
    return [*labels, reduce(xor, labels, 0)]
