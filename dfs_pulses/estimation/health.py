"""Plain warnings about a campaign's data. docs/trust.md lists them, with their cures."""

from collections.abc import Iterator, Mapping
from functools import reduce
from operator import add

import numpy as np
from scipy.special import chdtrc

from dfs_pulses.arrays import Floats
from dfs_pulses.config import Config
from dfs_pulses.estimation.drift import drift, too_short
from dfs_pulses.estimation.estimator import Conclusion
from dfs_pulses.estimation.fit import Fit
from dfs_pulses.estimation.inversion import inverted_by_apparatus, inverted_by_hum, not_yet_upright
from dfs_pulses.estimation.model import Model
from dfs_pulses.estimation.phasors import TINY, wrapped
from dfs_pulses.estimation.readout import Readout
from dfs_pulses.estimation.scatter import Scatter
from dfs_pulses.estimation.tally import Epoch, Tally

# After these, the error bars still hold. Any other kind makes a result unreliable.
HARMLESS = frozenset({"lost contrast", "lost fringe"})

# These are normal early in a campaign, and go away with more shots.
PASSING = frozenset({"ambiguous", "too short"})

_RARE, _SIGMAS = 1e-5, 4.5  # about one false alarm in 100,000 tests
_MOST_NAMED = 3  # fringes in one message
_DEAD_SHARE = 0.2  # of the answers of one kind that a detector should give
_ENOUGH_ANSWERS = 40  # expected, for so few to be no accident
_FADED = 0.8  # of the expected contrast
_SURE_SIGMAS = 5  # steering stops measuring a contrast as soon as it looks high, which favours luck
_TOO_LUCKY = 1.6  # error bars that are too small by this would cover only 78%
_PHASE_BINS = 8  # in half a turn, for the test of fit
_ENOUGH_WEIGHT = 10  # Σ Λ² in a bin, for its residual to be Gaussian
_VERY_CLEAR = 60  # (contrast / its error)²: twice what the steering needs to count the turns


def check_health(
    config: Config,
    model: Model,
    readout: Readout,
    conclusion: Conclusion,
    scatter: Scatter,
    systematic: Floats,
) -> dict[str, str]:
    """The warnings that apply, by their kind. `systematic` (s,) is each signal's further error."""
    fit, tally = conclusion.fit, conclusion.tally
    if not tally.epochs:
        return {"ambiguous": "No shot has been taken yet."}
    findings = {
        "drift": [],
        "dead detector": [*_dead_detectors(config, model, readout, tally)],
        "lost contrast": [*_low_contrast(model, conclusion)],
        "inverted fringe": [*inverted_by_hum(model, *_own_contrast(conclusion))],
        "too short": [],
        "poor fit": [*_unexplained(scatter)],
        "out of range": [*_out_of_range(config, model, conclusion, systematic)],
        "ambiguous": [*_ambiguous(conclusion)],
    }
    if not conclusion.ambiguous:
        findings["too short"] += not_yet_upright(model, *_own_contrast(conclusion))
        findings["too short"] += _lucky_contrast(model, conclusion)
    if _other_half_turn_fits(model, fit):
        findings["inverted fringe"] += inverted_by_apparatus(model, conclusion.apparatus)
    if fit is not None:
        findings["lost contrast"] += _falling_contrast(model, fit, tally)
        findings["drift"] += drift(config, model, fit, tally)
        findings["poor fit"] += _misshapen_fringes(model, fit, tally)
        findings["out of range"] += _no_amplitudes_fit(fit)
        findings["too short"] += too_short(model, fit, tally)
        findings["ambiguous"] += _uncounted_turns(config, model, fit)
    if findings["drift"]:  # it washes fringes out, so hum is not needed to explain that
        findings["lost contrast"] = findings["inverted fringe"] = []
    texts = {kind: " ".join(found) for kind, found in findings.items() if found}
    return texts | dict(conclusion.findings)


def is_reliable(health: Mapping[str, str]) -> bool:
    """Whether the error bars can be trusted after these warnings."""
    return health.keys() <= HARMLESS


def _dead_detectors(config: Config, model: Model, readout: Readout, tally: Tally) -> Iterator[str]:
    """A detector is dead if of late it has nearly stopped giving one of its two answers."""
    names, dead_for = config.platform.measurements, dict[str, int]()
    for count in range(1, len(tally.epochs) + 1):
        recent = reduce(add, tally.epochs[-count:])
        seen = np.array([recent.ones, recent.kept - recent.ones])
        expected = recent.kept * np.array([readout.share_of_ones, 1 - readout.share_of_ones])
        if len(readout.share_of_ones) == 1:
            expected *= _balance(model, recent)
        silent = (seen < _DEAD_SHARE * expected) & (expected > _ENOUGH_ANSWERS)
        for detector in np.flatnonzero(silent.any(axis=0)):
            dead_for[names[detector]] = recent.shots
        heralds = recent.shots * config.platform.herald_probability
        if "herald" in names and heralds > max(_ENOUGH_ANSWERS, recent.kept / _DEAD_SHARE):
            dead_for["herald"] = recent.shots
    if dead_for:
        yield (
            f"The detector of {', '.join(list(dead_for)[:8])} has given nearly the same answer for "
            f"about the last {max(dead_for.values())} shots. Check it, its light and its qubit."
        )


def _balance(model: Model, epoch: Epoch) -> float:
    """1 if these shots' analysis phases lie evenly around the circle, and 0 if at one point.

    A lone detector reads the parity itself. A fringe can make one of its answers rarer by this.
    """
    weight = epoch.sums[1]
    lopsided = np.abs(model.per_fringe(weight * np.exp(1j * model.settings.theta))).sum()
    return float(1 - lopsided / (weight.sum() + TINY))


def _low_contrast(model: Model, conclusion: Conclusion) -> Iterator[str]:
    contrast, std = conclusion.contrast, conclusion.contrast_std
    faded = np.flatnonzero(contrast + _SIGMAS * std < _FADED * model.contrast)
    for fringe in faded[:_MOST_NAMED]:
        yield (
            f"The contrast of {model.describe(fringe)} is {contrast[fringe]:.2f} ± "
            f"{std[fringe]:.2f}, not {model.contrast[fringe]:.2f}."
        )
    if len(faded):
        yield (
            "Mains hum does that: state it as `hum`, and the plan will choose sensing.cycles "
            "against it. So do a drifting signal (state its `wander`), noise of another shape, "
            "faulty pulses, and a phase of the apparatus, which `calibrate` removes."
        )


def _falling_contrast(model: Model, fit: Fit, tally: Tally) -> Iterator[str]:
    """Compare the parities' size along the fitted fringes before and after each epoch's end."""
    mean, _ = fit.parities(model)
    parts = np.array([(epoch.sums[0] @ mean, epoch.sums[1] @ mean**2) for epoch in tally.epochs])
    before = np.cumsum(parts, axis=0)[:-1].T + TINY
    after = parts.sum(axis=0)[:, None] - before + 2 * TINY
    old, new = before[0] / before[1], after[0] / after[1]
    sigmas = (old - new) / np.sqrt(np.abs(1 / before[1] + 1 / after[1])) * (new < _FADED * old)
    if len(sigmas) and sigmas.max() > _SIGMAS + 0.5:  # the half makes up for trying every epoch
        shot = sum(epoch.shots for epoch in tally.epochs[: sigmas.argmax() + 1])
        yield f"The contrast fell at about shot {shot}."


def contrast_luck(model: Model, conclusion: Conclusion) -> float:
    """The factor by which chance may have raised a contrast above its expected value.

    The error bars rest on that contrast, and would be too small by as much.
    """
    contrast, std = conclusion.contrast[model.longest], conclusion.contrast_std[model.longest]
    sure = np.maximum(model.contrast[model.longest], contrast - _SURE_SIGMAS * std)
    return float(np.max(contrast / np.maximum(sure, TINY)))


def _lucky_contrast(model: Model, conclusion: Conclusion) -> Iterator[str]:
    if (luck := contrast_luck(model, conclusion)) > _TOO_LUCKY:
        yield (
            f"A contrast came out {luck:.2g} times as high as expected. If that is chance, the "
            "error bars are too small by as much. Take more shots, or run `calibrate`."
        )


def _own_contrast(conclusion: Conclusion) -> tuple[Floats, Floats]:
    """(F,) each fringe's contrast and its error, without what the other fringes lend it."""
    if conclusion.fit is None:
        return conclusion.contrast, conclusion.contrast_std
    return np.abs(conclusion.fit.phasors.value), conclusion.fit.phasors.radial**-0.5


def _other_half_turn_fits(model: Model, fit: Fit | None) -> bool:
    """Whether the ranges would allow the signals to make up for fringes that are all inverted."""
    if fit is None:
        return True
    other = np.abs(wrapped(fit.vertices.phase + np.pi))
    return bool(np.all(other < model.reach + _SIGMAS * np.sqrt(fit.vertices.variance)))


def _misshapen_fringes(model: Model, fit: Fit, tally: Tally) -> Iterator[str]:
    """Opposite analysis phases count as one: what they do not share cancels in the estimate."""
    settings, (signal, weight) = model.settings, tally.sums
    residual = signal - weight * fit.parities(model)[0]
    half_turns, place = np.divmod(np.rint(settings.theta / np.pi * _PHASE_BINS), _PHASE_BINS)
    bins = (settings.fringe * _PHASE_BINS + place).astype(int)
    residual = np.bincount(bins, residual * (-1) ** half_turns)
    weight = np.bincount(bins, weight * fit.used[settings.fringe])
    keep = weight > _ENOUGH_WEIGHT
    chi2 = np.sum(residual[keep] ** 2 / weight[keep])
    if keep.any() and chdtrc(keep.sum(), chi2) < _RARE:
        yield (
            f"The parities do not follow the model (χ² = {chi2:.0f} for {keep.sum()} points). "
            "An inverted or drifting fringe, or a wrong profile, would do that."
        )


def _unexplained(scatter: Scatter) -> Iterator[str]:
    if scatter.unexplained:
        yield (
            f"Runs whose result is known scatter more than the stated uncertainties explain "
            f"(χ² = {scatter.chi2:.0f} for {scatter.points} points). Wrong positions, detunings or "
            "a field that the config does not list would do that. State them, or use `chop`."
        )
    if scatter.unexplained and scatter.shift:
        yield (
            f"The systematic error allows for a steady shift of {scatter.shift / 2 / np.pi:.2g} Hz "
            "rms at each qubit; a smooth unlisted field could do more harm than that."
        )


def _out_of_range(
    config: Config, model: Model, conclusion: Conclusion, systematic: Floats
) -> Iterator[str]:
    for index, signal in enumerate(config.signals):
        value = conclusion.value[index]
        variance = conclusion.covariance[index, index] + systematic[index] ** 2
        excess = abs(value) - _SIGMAS * np.sqrt(variance + (signal.wander or 0) ** 2)
        if signal.range and model.estimable[index] and excess > signal.range:
            yield (
                f"{signal.name} = {value:.3g} {signal.unit} lies outside its range of "
                f"±{signal.range:g}, so it may be off by whole fringes. Widen the range."
            )


def _no_amplitudes_fit(fit: Fit) -> Iterator[str]:
    if fit.ambiguous and fit.phasors.significance.min() > _VERY_CLEAR:
        yield "The fringes are clear but fit no amplitudes within the ranges. Widen the ranges."


def _uncounted_turns(config: Config, model: Model, fit: Fit) -> Iterator[str]:
    """An imported scan has no ladder, however wide the ranges are."""
    ranges = np.array([signal.range or 0.0 for signal in config.signals])
    reach, next_turn = (
        np.abs(model.slopes[model.longest]) @ ranges,
        2 * np.pi - np.abs(fit.vertices.phase),
    )
    for ladder in model.signal_ladders:
        if len(ladder.fringes) == 1 and next_turn[ladder.vertex] < reach[ladder.vertex]:
            yield (
                f"One sensing time cannot count the turns of vertex {ladder.vertex}. The estimate "
                "takes the turn nearest to zero, but the ranges allow others; narrow them."
            )


def _ambiguous(conclusion: Conclusion) -> Iterator[str]:
    if conclusion.ambiguous:
        yield (
            "The data do not single out one fringe, so the estimate may be off by more than its "
            "error bar. Take more shots. If that does not help, the signal may lie outside its "
            "`range` or need a `wander`, or hum may have taken the contrast."
        )
