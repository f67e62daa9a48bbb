"""What a key that the config lacks would gain. This runs before every campaign.

So a proven floor comes first, and the planner searches only if that leaves room for a clear gain.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dfs_pulses.errors import InputError
from dfs_pulses.experiment.experiment import Experiment
from dfs_pulses.experiment.vertices import Objective, Vertex
from dfs_pulses.experiment.vertices.leaks import could_leak, may_leak
from dfs_pulses.forecast.baselines import objective_of, planned_vertices
from dfs_pulses.forecast.merit import Costs, ratio
from dfs_pulses.sequencing.schedule import sequencer_for

_GAIN_FOR_GROUPS = 1.5  # a smaller factor in lab time is not worth another way to prepare the array
_GAIN_FOR_LEAKS = 2.0  # nor this the work of measuring each source's steady part
# For a larger array, a search takes as long as the plan. A floor so far below it then says enough.
_MOST_TO_SEARCH, _BEYOND_DOUBT = 128, 100
_MOST_NAMED = 8


def advice(experiment: Experiment, merit: float) -> Iterator[str]:
    """Warnings for an experiment of this `merit` per shot, without a calibration."""
    for advise in (_on_groups, _on_leaks):
        try:
            yield from advise(experiment, merit)
        except InputError:  # the platform cannot play the alternative, or that measures nothing
            continue


def _on_groups(experiment: Experiment, merit: float) -> Iterator[str]:
    config, record, model = experiment.config, experiment.record, experiment.model
    # Groups learn no more than one perfect GHZ state of them all would.
    most = 1 / max((model.contrast**2 * experiment.efficiency)[model.longest].min(), 1e-300)
    if config.platform.groups or most < _GAIN_FOR_GROUPS:
        return
    try:
        platform = config.platform.model_copy(update={"groups": "auto"}).for_qubits(config.qubits)
    except ValueError:
        return
    free = config.model_copy(update={"platform": platform.model_copy(update={"contrast": None})})
    objective = replace(
        objective_of(experiment), sequencer=sequencer_for(free, record.grid, record.frame)
    )
    ceiling = min(most, _most_gain(merit, objective))
    if config.qubits > _MOST_TO_SEARCH and ceiling > _BEYOND_DOUBT:
        shot, sooner = "several GHZ groups", f"up to {_rough(ceiling)}"
    elif ceiling >= _GAIN_FOR_GROUPS:
        gain, vertices = _gain(experiment, objective)
        if gain < _GAIN_FOR_GROUPS:
            return
        sizes = [len(group) for vertex in vertices for group in vertex.groups]
        count, size = round(len(sizes) / len(vertices)), round(float(np.mean(sizes)))
        shot, sooner = (
            f"about {count} GHZ group{'s' * (count > 1)} of {size} sensors",
            f"about {_rough(min(gain, most))}",
        )
    else:
        return
    yield (
        f"The array is past its best size: each of its {config.qubits} sensors costs the GHZ state "
        f'contrast. With platform.groups = "auto", a shot would hold {shot}, and reach the same '
        f"error {sooner} times sooner. That needs a gate that can address any of the "
        "sensors; otherwise list fixed `groups`."
    )


def _on_leaks(experiment: Experiment, merit: float) -> Iterator[str]:
    config = experiment.config
    admitted = could_leak(config)
    # A measured contrast does not say what a leak would cost.
    if not (further := admitted & ~may_leak(config)).any() or config.platform.contrast:
        return
    objective = replace(objective_of(experiment), admitted=admitted)
    if _most_gain(merit, objective) < _GAIN_FOR_LEAKS:
        return
    if (gain := _gain(experiment, objective)[0]) >= _GAIN_FOR_LEAKS:
        names = [repr(config.noises[index].name) for index in np.flatnonzero(further)]
        listed = ", ".join(names[:_MOST_NAMED]) + " and the others" * (len(names) > _MOST_NAMED)
        yield (
            f"Cancelling {listed} exactly takes up to {_rough(gain)} times as long as letting a "
            "little through. To allow that, measure each source's steady part, and state it as "
            "`mean`, and how well it is known as `mean_std`. The whole gain is for a mean_std of 0."
        )


def _most_gain(merit: float, other: Objective) -> float:
    """What the proven floor of the `other` plan allows, per shot."""
    return merit * other.share / other.floor()


def _gain(experiment: Experiment, other: Objective) -> tuple[float, list[Vertex]]:
    """How many times sooner the `other` plan reaches an error, and its vertices."""
    vertices, rates = other.runs(quick=True)
    now = Costs(objective_of(experiment)).in_campaign(*planned_vertices(experiment), measured=False)
    return ratio(now, Costs(other).in_campaign(vertices, rates, measured=False)), vertices


def _rough(factor: float) -> str:
    return f"{float(f'{factor:.2g}'):g}"
