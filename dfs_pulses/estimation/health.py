"""Plain warnings about a campaign. Each threshold aims at one false alarm in 100,000 tests."""

from collections.abc import Iterator
from functools import reduce
from operator import add

import numpy as np
from scipy.special import chdtrc

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.estimation.fit import Fit
from dfs_pulses.estimation.model import Model
from dfs_pulses.estimation.readout import Readout
from dfs_pulses.estimation.tally import Tally

_RARE = 1e-5
_SIGMAS = 4.5


def check_health(
    config: Config, model: Model, readout: Readout, fit: Fit, tally: Tally
) -> dict[str, str]:
    """The warnings that apply, by their kind."""
    if not tally.epochs:
        return {"ambiguous": "No shot has been taken yet."}
    mean, slope = fit.parities(model)
    findings = {
        "dead detector": _dead(config, readout, tally),
        "lost contrast": _faded(model, fit, tally, mean),
        "drift": _drift(model, tally, mean, slope),
        "poor fit": _misfit(model, fit, tally, mean),
        "out of range": _out_of_range(config, model, fit),
        "ambiguous": _ambiguous(fit),
    }
    return {kind: text for kind, found in findings.items() if (text := " ".join(found))}


def _dead(config: Config, readout: Readout, tally: Tally) -> Iterator[str]:
    """A detector is dead if of late it has nearly stopped giving one of its two answers."""
    dead: dict[str, int] = {}
    for count in range(1, len(tally.epochs) + 1):
        recent = reduce(add, tally.epochs[-count:])
        seen = np.array([recent.ones, recent.kept - recent.ones])
        expected = recent.kept * np.array([readout.share_of_ones, 1 - readout.share_of_ones])
        for qubit in np.flatnonzero(((seen < expected / 5) & (expected > 40)).any(axis=0)):
            dead[f"q{qubit}"] = recent.shots
        heralds = recent.shots * config.platform.herald_probability
        if "herald" in config.platform.measurements and heralds > max(40, 5 * recent.kept):
            dead["herald"] = recent.shots
    if dead:
        yield (
            f"The detector of {', '.join(list(dead)[:8])} has given nearly the same answer for "
            f"about the last {max(dead.values())} shots. Check it, its light and its qubit."
        )


def _faded(model: Model, fit: Fit, tally: Tally, mean: Floats) -> Iterator[str]:
    for f in np.flatnonzero(fit.contrast + _SIGMAS * fit.contrast_std < 0.8 * model.contrast)[:3]:
        yield (
            f"Vertex {model.vertex[f]} at {model.time[f]:.3g} s has a contrast of "
            f"{fit.contrast[f]:.2f} ± {fit.contrast_std[f]:.2f}, not {model.contrast[f]:.2f}: "
            "check the pulses, look for noise of another shape, or run `calibrate`."
        )
    # The parities projected on the fitted fringes, before and after each possible moment.
    parts = np.array([(epoch.sums[0] @ mean, epoch.sums[1] @ mean**2) for epoch in tally.epochs])
    before = np.cumsum(parts, axis=0)[:-1].T + 1e-12
    after = parts.sum(axis=0)[:, None] - before + 2e-12
    old, new = before[0] / before[1], after[0] / after[1]
    drop = (old - new) / np.sqrt(np.abs(1 / before[1] + 1 / after[1])) * (new < 0.8 * old)
    if len(drop) and drop.max() > _SIGMAS + 0.5:
        shot = sum(epoch.shots for epoch in tally.epochs[: drop.argmax() + 1])
        yield f"The contrast fell at about shot {shot}."


def _drift(model: Model, tally: Tally, mean: Floats, slope: Floats) -> Iterator[str]:
    sums = np.array([epoch.sums for epoch in tally.epochs])
    scores = model.per_fringe((sums[:, 0] - sums[:, 1] * mean) * slope)[:, model.longest]
    weights = model.per_fringe(sums[:, 1] * slope**2)[:, model.longest]
    shots = np.cumsum([epoch.shots for epoch in tally.epochs])
    for pieces in 2, 4, 16:
        starts = np.unique(np.searchsorted(shots, np.arange(pieces) * shots[-1] / pieces, "right"))
        score, weight = np.add.reduceat(scores, starts), np.add.reduceat(weights, starts) + 1e-12
        scatter = (score**2 / weight).sum(axis=0) - score.sum(axis=0) ** 2 / weight.sum(axis=0)
        if len(starts) > 1 and chdtrc(len(starts) - 1, scatter.max()) < _RARE / 3 / len(scatter):
            yield (
                f"The phase of vertex {scatter.argmax()} moves during the campaign. The estimate "
                "is a mean over it; see the Allan deviation in the report."
            )
            return


def _misfit(model: Model, fit: Fit, tally: Tally, mean: Floats) -> Iterator[str]:
    # Opposite analysis phases count as one, since what they do not share cancels in the estimate.
    first = np.flatnonzero(~model.far)
    second = first + model.phases[model.fringe[first]] // 2
    signal, weight = tally.sums
    residual = signal - weight * mean
    weight = weight[first] + weight[second]
    keep = fit.used[model.fringe[first]] & (weight > 10)
    chi2 = np.sum((residual[first] - residual[second])[keep] ** 2 / weight[keep])
    if keep.any() and chdtrc(keep.sum(), chi2) < _RARE:
        yield (
            f"The parities do not follow the model (χ² = {chi2:.0f} for {keep.sum()} points). "
            "A field that the config does not list, or a wrong profile, would do that."
        )


def _out_of_range(config: Config, model: Model, fit: Fit) -> Iterator[str]:
    estimate, covariance = fit.signals(model)
    for index, signal in enumerate(config.signals):
        excess = abs(estimate[index]) - _SIGMAS * np.sqrt(covariance[index, index])
        if signal.range and model.estimable[index] and excess > signal.range:
            yield (
                f"{signal.name} = {estimate[index]:.3g} {signal.unit} lies outside its range of "
                f"±{signal.range:g}, so it may be off by whole fringes. Widen the range."
            )
    if fit.ambiguous and fit.phasors.significance.min() > 60:
        yield "The fringes are clear but fit no amplitudes within the ranges. Widen the ranges."


def _ambiguous(fit: Fit) -> Iterator[str]:
    if fit.ambiguous:
        yield "The data do not single out one fringe yet. The error bars cover the candidates."
