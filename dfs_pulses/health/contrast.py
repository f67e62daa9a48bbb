"""Contrast that is missing, or that fell for a while. The error bars allow for both."""

from collections.abc import Iterator

import numpy as np

from dfs_pulses.estimation.fringes import TINY
from dfs_pulses.forecast.shared_noise import leaked_phases
from dfs_pulses.health.inversion import apparatus_phase
from dfs_pulses.health.record import SIGMAS, Finding, Record
from dfs_pulses.health.spans import Spans, exclude_command

_FADED = 0.8  # of the expected contrast, or of the usual one
_MOST_NAMED = 3  # fringes in one message
_SPAN_SIGMAS = 5.2  # more than for one test, because every span is tried
_HINT_SIGMAS = 2  # enough to put a cause first, since the others are named too
_NOTABLE_LEAK = 0.01  # rad rms: less would need over 70 times the noise to cost a fifth


def test_contrast(record: Record) -> list[Finding]:
    """Hold each fringe against what was expected of it, and each span against the others."""
    return [*_low(record), *_fallen(record)]


def _low(record: Record) -> Iterator[Finding]:
    model, fringes = record.model, record.conclusion.fringes
    contrast, std = fringes.contrast, fringes.contrast_std
    faded = np.flatnonzero(contrast + SIGMAS * std < _FADED * model.contrast)
    faded = faded[np.argsort(-model.time[faded], kind="stable")]
    for fringe in faded[:_MOST_NAMED]:
        yield Finding(
            "lost contrast",
            f"The contrast of {model.names[fringe]} is {contrast[fringe]:.2f} ± "
            f"{std[fringe]:.2f}, not {model.contrast[fringe]:.2f}.",
        )
    if len(faded):
        first, *others = _causes(record, int(faded[0]))
        yield Finding(
            "lost contrast", f"The likeliest cause is {first}. Others are {'; '.join(others)}."
        )


def _causes(record: Record, fringe: int) -> list[str]:
    """Those for which something speaks come first."""
    experiment, model, fringes = record.experiment, record.model, record.conclusion.fringes
    top = model.top[fringe]
    shortest = np.flatnonzero(model.top == top)[0]
    kept = (fringes.contrast + _HINT_SIGMAS * fringes.contrast_std) / (model.contrast + TINY)
    # Fields need time to act, so a loss on the shortest rung too is not theirs.
    at_once = model.time_share[shortest] < 1 and kept[shortest] < _FADED
    leaks = np.abs(leaked_phases(experiment)[model.longest == top]).sum(axis=0)
    noises = experiment.config.noises
    leaking = [noises[index].name for index in np.argsort(-leaks) if leaks[index] > _NOTABLE_LEAK]
    pulses = "faulty gates, pulses or readout, which `calibrate` measures"
    causes = [
        (
            "a phase of the apparatus, which `calibrate` removes",
            apparatus_phase(record) is not None,
        ),
        (pulses, at_once),
        (
            f"more noise than stated from {', '.join(leaking)}, which the plan lets leak",
            bool(leaking),
        ),
        (
            "mains hum (state it as `hum`, and the plan will choose sensing.cycles)",
            model.open_to_hum[fringe],
        ),
        (pulses, True),
        ("noise of a shape that is not listed", True),
        ("a signal that drifts (state its `wander`)", True),
    ]
    return list(dict.fromkeys(cause for cause, indicated in causes if indicated))


def _fallen(record: Record) -> Iterator[Finding]:
    """The span whose contrast is most surely below that of the rest, in one fringe or in all."""
    model, spans = record.model, Spans(record)
    along, weight = record.contrast_shares
    candidates = [("", along.sum(axis=1), weight.sum(axis=1))]
    candidates += [(f" of {model.names[f]}", along[:, f], weight[:, f]) for f in model.longest]
    for name, seen, weights in candidates:
        inside, inside_weight = spans.sums(seen), spans.sums(weights) + TINY
        outside_weight = np.maximum(weights.sum() - inside_weight, TINY)
        then, usual = inside / inside_weight, (seen.sum() - inside) / outside_weight
        sigmas = (usual - then) / np.sqrt(1 / inside_weight + 1 / outside_weight)
        sigmas = np.where(then < _FADED * usual, np.maximum(sigmas, 0), 0)
        if sigmas.max() > _SPAN_SIGMAS:
            shots, worst = spans.shots(sigmas**2 / 2), sigmas.argmax()
            yield Finding(
                "lost contrast",
                f"The contrast{name} fell at about shot {shots[0]}, to "
                f"{max(0, then[worst] / usual[worst]):.0%} of its usual size until shot "
                f"{shots[-1]}. If the gate had failed, leave those shots out with "
                f"{exclude_command(record, shots, 'no contrast')}.",
                shots,
            )
            return
