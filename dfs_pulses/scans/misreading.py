"""Phases in another unit than the radian, or of another number of qubits than the table has."""

import math
from collections.abc import Iterator

from dfs_pulses.display import measured
from dfs_pulses.scans.parities import Parities

# The gain in log-likelihood at which another reading of the phases is reported. A wrong reading
# gains as much with a chance of about exp(-9), and some ten readings are tried.
_DECISIVE = 9.0
_RADIANS_IN = {"turns": 2 * math.pi, "pi": math.pi, "degrees": math.pi / 180}
_MISCOUNT = 3  # the most columns by which the number of qubits is suspected to be off


def misread(by_phase: Parities, qubits: int, may_miscount: bool = False) -> Iterator[str]:
    """A warning, if a scan of so many qubits fits well, and far better, with other angles.

    `by_phase` has each qubit's phase as the table gives it.
    """
    factors = {
        f'if the phases are in units of {unit} (then head them "phase ({unit})")': qubits * size
        for unit, size in _RADIANS_IN.items()
    }
    if qubits > 1:
        factors[f"if `phase` is the sum over the qubits (then divide it by {qubits})"] = 1
    if may_miscount:
        counts = {*range(max(2, qubits - _MISCOUNT), qubits + _MISCOUNT + 1), 2 * qubits} - {qubits}
        factors |= {f"as a fringe of {n} qubits, not {qubits}": n for n in sorted(counts)}
    to_beat, better = by_phase.times(qubits).log_likelihood + _DECISIVE, []
    for reading, factor in factors.items():
        data = by_phase.times(factor)
        if data.log_likelihood > to_beat and not data.fits_poorly:
            contrast = measured(data.fit.contrast[0], data.fit.contrast_std[0])
            better.append((data.log_likelihood, f"{reading}, with a contrast of {contrast}"))
    if better:
        yield f"The fit is poor. The data fit far better {max(better)[1]}."
