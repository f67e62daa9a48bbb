"""A campaign's course in time, boiled down to a size that does not depend on its length."""

from dataclasses import dataclass

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.campaign.analysis import Result, split_herald
from dfs_pulses.estimation.fit import influence
from dfs_pulses.storage.campaign_file import reading

_POINTS = 400
_CHUNKS = 4096


@dataclass(frozen=True)
class History:
    """The logged `estimate` and `std` (points, signals) after `shots` (points,).

    `deviations` (chunks, signals) say how far each stretch of `chunk` shots, taken alone, lies
    from the final estimate, to first order.
    """

    shots: Ints
    estimate: Floats
    std: Floats
    chunk: int
    deviations: Floats

    def allan(self) -> tuple[Ints, Floats]:
        """Averaging lengths in shots, and the overlapping Allan deviation (lengths, signals)."""
        sums = np.cumsum(np.pad(self.deviations, ((1, 0), (0, 0))), axis=0)
        spans = np.array(
            [m for m in 2 ** np.arange(13) if 8 * m <= len(self.deviations)], dtype=int
        )
        steps = ((sums[2 * m :] - 2 * sums[m:-m] + sums[: -2 * m]) / m for m in spans)
        deviation = np.array([np.sqrt((step**2).mean(axis=0) / 2) for step in steps])
        return spans * self.chunk, deviation.reshape(len(spans), sums.shape[1])


def history(result: Result) -> History:
    plan, total = result.plan, result.shots
    model, chunk = plan._model, max(10, -(-total // _CHUNKS))
    wanted = np.unique(np.geomspace(min(10, total), total, _POINTS).round().astype(int))
    logged, scores = [], np.zeros((total // chunk + 1, model.span.shape[1]))
    with reading(result.file) as campaign:
        for block in campaign.blocks(total):
            numbers = block.first + np.arange(len(block.setting))
            picked = np.isin(numbers + 1, wanted)
            logged.append(np.stack([block.estimate[picked], block.std[picked]]))
            readings, kept = split_herald(plan.config, block.readings)
            parity = plan._readout.weights(readings).prod(axis=1) * kept
            np.add.at(
                scores, numbers // chunk, influence(model, result._fit, block.setting, parity)[0]
            )
    shifts = np.linalg.solve(result._fit.information * chunk / total, scores[:-1].T)
    estimate, std = np.concatenate(logged, axis=1)
    return History(wanted, estimate, std, chunk, (model.basis @ shifts).T)
