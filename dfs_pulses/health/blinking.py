"""Qubits that sit some shots out, and leave the others with a fringe of their own."""

import numpy as np
from scipy.special import chdtrc

from dfs_pulses.estimation.fringes import TINY, fit_fringes, project
from dfs_pulses.health.record import Finding, Record

# Higher than for other tests: a lone fringe shows only when its bias is already some errors.
_FALSE_ALARM = 1.5e-3


def test_lone_fringes(record: Record) -> list[Finding] | None:
    """In a true GHZ state, no single detector shows a fringe. One that does enters the parity."""
    model, tally, platform = (
        record.model,
        record.conclusion.tally,
        record.experiment.config.platform,
    )
    tops = np.unique(model.top)
    is_part = (model.detectors[tops] >= 0) & ((model.detectors[tops] >= 0).sum(axis=1) > 1)[:, None]
    if platform.preparation == "product" or not is_part.any():
        return None
    fringe, turn, shots = (
        model.probes.fringe,
        np.exp(1j * model.probes.theta),
        tally.by_probe[0].real,
    )
    totals = np.add.reduceat(np.vstack([shots, tally.lone.T]), model.first_probe, axis=1)
    centred = tally.lone.T - shots * (totals[1:] / (totals[0] + TINY))[:, fringe]
    sums = np.array(np.broadcast_arrays(shots, shots, centred * turn, shots * turn**2))
    own = fit_fringes(sums, fringe, passes=0)
    along = project(np.add.reduceat(sums, model.first_probe, axis=-1), own.phase).along
    chi2 = (own.contrast * along).T[tops][is_part]  # with two degrees of freedom each
    if chdtrc(2 * len(chi2), chi2.sum()) > _FALSE_ALARM:
        return []
    name = platform.measurements[model.detectors[tops][is_part][chi2.argmax()]]
    cure = (
        "Check the gate and the analysis pulses, since the stated platform.presence should have "
        "cancelled it."
        if platform.presence
        else "Qubits that sit some shots out do that, such as NV centres in the wrong charge "
        "state. State platform.presence, and the plan will cancel it. "
        "A faulty or detuned gate can do it too."
    )
    text = (
        f"The mean of {name} alone depends on the setting, which it cannot in a GHZ state. That "
        f"lone fringe biases the estimate. {cure}"
    )
    return [Finding("blinking", text, explains=("lost contrast", "inverted fringe"))]
