"""The best plan when gates cost contrast, a shot may hold several groups, and noise may leak."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from dfs_pulses.arrays import Bools, Floats
from dfs_pulses.errors import InputError
from dfs_pulses.planning.checks import real_array
from dfs_pulses.planning.design import MAX_NOISE_RANK, check_limit, checked_problem
from dfs_pulses.planning.groups.contrast import (
    ContrastModel,
    Partition,
    at_least_one,
    checked_partition,
    one_each,
)
from dfs_pulses.planning.groups.floors import floor, most_information
from dfs_pulses.planning.groups.labels import Groups
from dfs_pulses.planning.groups.mixture import Mixture
from dfs_pulses.planning.groups.search import Found, search
from dfs_pulses.planning.groups.task import (
    LEAST_INFORMATION,
    GroupEfficiency,
    Rules,
    Task,
    padded,
    principal_patterns,
    table,
)
from dfs_pulses.planning.polytope import TOLERANCE, reading_order, row_space, unit_rows
from dfs_pulses.planning.problem import NotEstimableError, reduce

MAX_LEAKING_RANK = 128
_MARGIN = 1 - 1e-8  # for rounding in the proofs


@dataclass(frozen=True, eq=False)
class GroupDesign:
    """Which groups of sensors play which k, and how often. Natural units, T = 1.

    Attributes:
        vertices: (V, n) k over all sensors, with 0 for one that sits out.
        groups: for each vertex, its GHZ groups as lists of sensors.
        rates: (V,) the share of shots for each vertex; they sum to one.
        contrasts: for each vertex, (G,) its groups' contrasts, with the root of `efficiency`.
        merit: the weighted statistical variance per shot. It is tr(W F⁻¹), and more if groups of
            one shot leak the same source.
        bias: (p,) the weighted variance that each leaking source's steady part adds.
        total: merit + shots × Σ bias, which is minimised: shots times the campaign's variance.
        lower_bound: a `merit` that no strategy within the arguments can beat.
        total_bound: the same for `total`.
        covariance: (s, s) statistical, per shot; right on every estimable combination.
        estimable: (s,) whether these vertices determine that signal alone.
    """

    vertices: Floats
    groups: list[list[list[int]]]
    rates: Floats
    contrasts: list[Floats]
    merit: float
    bias: Floats
    total: float
    lower_bound: float
    total_bound: float
    covariance: Floats
    estimable: Bools


def optimize_groups(
    signal: ArrayLike,
    noise: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    *,
    groups: Partition | Literal["auto"] | None = None,
    largest_group: int | None = None,
    neighbours: bool = False,
    contrast: ContrastModel | None = None,
    steady_rms: ArrayLike | None = None,
    shots: float | None = None,
    efficiency: GroupEfficiency | None = None,
    quick: bool = False,
    names: Sequence[str] | None = None,
    noise_names: Sequence[str] | None = None,
) -> GroupDesign:
    """The vertices, groups and rates with the least statistical and systematic error together.

    Args:
        signal, weights, names, noise_names: as for `optimize`.
        noise: N (m, n), the sources that every group must cancel exactly.
        groups: None for one GHZ state of all sensors, lists of sensors for a fixed partition, or
            "auto" to choose a partition for each vertex. A sensor in no group sits out.
        largest_group: the most sensors in a group.
        neighbours: with "auto", allow only runs of consecutive sensors.
        contrast: what a group keeps, and the sources that may leak; by default it keeps all.
        steady_rms: (p,) or one number, the rms of each leaking source's unknown steady part.
        shots: the campaign's length, which weighs that bias against the statistical error.
        efficiency: takes a candidate's k (n,) and groups to the further share (G,) of each group's
            information that survives, between 0 and 1. It is asked about a few hundred candidates;
            for one GHZ state of all sensors, about as many more as `optimize` asks.
        quick: search with less effort. The bounds are still proofs.

    Raises:
        InputError: the input is malformed or too large, or something weighted cannot be estimated.
    """
    arrays = checked_problem(signal, noise, weights)
    n = arrays[0].shape[1]
    contrast = ContrastModel(n) if contrast is None else contrast
    task = _task(arrays, _rules(groups, largest_group, neighbours, n), contrast, names, noise_names)
    steady = 2 * contrast.leaking
    steady *= one_each(steady_rms, len(steady), "steady_rms", "leaking source")[:, None]
    patterns = _patterns(steady * np.sqrt(_shots(shots, bool(steady.any()))), task.problem.noise)
    task = replace(task, steady=patterns, efficiency=efficiency, quick=quick)

    found = search(task, _cancelling_all(task, arrays, contrast.leaking))
    if found.mixture is None or not found.mixture.complete:
        raise NotEstimableError(_why_not(task, found.mixture, arrays[2], names))
    return _design(found.mixture, found, steady, shots or 0)


def merit_floor(
    signal: ArrayLike,
    noise: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    *,
    groups: Partition | Literal["auto"] | None = None,
    largest_group: int | None = None,
    neighbours: bool = False,
    contrast: ContrastModel | None = None,
) -> float:
    """A merit that `optimize_groups` cannot beat with these arguments, found without a search.

    A plan that is already near it has nothing to gain from groups or leaks.
    """
    arrays = checked_problem(signal, noise, weights)
    n = arrays[0].shape[1]
    rules = _rules(groups, largest_group, neighbours, n)
    task = _task(arrays, rules, ContrastModel(n) if contrast is None else contrast)
    return task.problem.scale * floor(task) * _MARGIN


def _rules(
    groups: Partition | Literal["auto"] | None, largest: int | None, neighbours: bool, sensors: int
) -> Rules:
    largest = sensors if largest is None else min(at_least_one(largest, "largest_group"), sensors)
    if isinstance(groups, str) and groups == "auto":
        return Rules(None, largest, neighbours)
    fixed = checked_partition([range(sensors)] if groups is None else groups, sensors)
    size = max(map(len, fixed))
    if size > largest:
        raise InputError(
            f"a group has {size} sensors, but largest_group is {largest}; give smaller groups, or "
            'groups="auto"'
        )
    return Rules(fixed, size)


def _shots(shots: float | None, needed: bool) -> float:
    if shots is None and needed:
        raise InputError("steady_rms needs shots, to weigh its bias against the statistical error")
    number = real_array(1 if shots is None else shots, "shots")
    if number.shape or number <= 0:
        raise InputError(f"shots is {shots!r}; give one positive number")
    return float(number)


def _patterns(phases: Floats, cancelled: Floats) -> Floats:
    patterns = principal_patterns(phases, cancelled)
    cure = "keep the strongest"
    check_limit(patterns.shape[1], MAX_LEAKING_RANK, "independent leaking sources", cure)
    return patterns


def _task(
    arrays: tuple[Floats, Floats, Floats],
    rules: Rules,
    contrast: ContrastModel,
    names: Sequence[str] | None = None,
    noise_names: Sequence[str] | None = None,
) -> Task:
    """The task without steady parts, once it is clear that a group can cancel and keep anything."""
    n = arrays[0].shape[1]
    if contrast.sensors != n:
        raise InputError(f"the contrast model has {contrast.sensors} sensors but there are {n}")
    contrast.require_size(rules.largest)
    problem = reduce(*arrays, names, noise_names)
    task = Task(
        problem,
        rules,
        by_size=np.append(0, 2 * contrast.by_size[: rules.largest]),
        by_sensor=np.append(2 * contrast.by_sensor, 0),
        curvature=np.append(2 * contrast.dephasing, 0),
        leak=_patterns(2 * contrast.rms[:, None] * contrast.leaking, problem.noise),
        steady=np.zeros((n + 1, 0)),
    )
    if rules.fixed is not None:
        ranks = Groups(task, padded(rules.fixed, n)).exact.any(axis=2).sum(axis=1)
        for group, rank in zip(rules.fixed, ranks, strict=True):
            if rank >= len(group):
                raise NotEstimableError(
                    f"the group {group} is too small to cancel the noise: its {len(group)} "
                    f"sensor(s) feel {rank} independent source(s), and each source uses up one. "
                    "To cure it, enlarge the group; or leave it out; or let weak noise leak."
                )
    if most_information(task) < LEAST_INFORMATION:
        raise NotEstimableError(_why_not(task, None, arrays[2], names))
    return task


def _cancelling_all(
    task: Task, arrays: tuple[Floats, Floats, Floats], leaking: Floats
) -> list[Mixture]:
    """The plan that lets nothing leak, if there is one, so that leaking can only gain."""
    signal, noise, weights = arrays
    if not task.leak.size + task.steady.size or (task.quick and not task.rules.one_group):
        return []
    noise = np.vstack([noise, leaking])
    if len(row_space(noise)[0]) > MAX_NOISE_RANK:
        return []
    try:
        nothing = task.leak[:, :0]
        strict = replace(task, problem=reduce(signal, noise, weights), leak=nothing, steady=nothing)
        mixture = search(strict, []).mixture if most_information(strict) else None
    except NotEstimableError:
        return []
    if mixture is None or not mixture.complete:
        return []
    return [replace(mixture, task=task).floored()]


def _why_not(task: Task, best: Mixture | None, weights: Floats, names: Sequence[str] | None) -> str:
    """Why these groups cannot learn all that is asked, given the `best` that they can do."""
    rules, rank = task.rules, len(task.problem.noise)
    what = "the signals"
    if best is not None:
        lost = np.flatnonzero(~_estimable(best) & (weights.diagonal() > 0)).tolist()
        what = ", ".join(f"signal[{i}]" if names is None else repr(names[i]) for i in lost) or what
    # With perfect contrast, would the same rules do?
    ideal = replace(
        task,
        by_size=0 * task.by_size,
        by_sensor=0 * task.by_sensor,
        curvature=0 * task.curvature,
        leak=task.leak[:, :0],
        steady=task.steady[:, :0],
        efficiency=None,
        quick=True,
    )
    possible = search(ideal, []).mixture if most_information(ideal) else None
    if possible is not None and possible.complete:
        return (
            f"{what} cannot be estimated: the groups that would see it keep no contrast. To cure "
            "it, shorten the sensing time; or use smaller groups."
        )
    if rules.fixed is not None:
        return (
            f"{what} cannot be estimated with these groups: once each has cancelled the noise by "
            "itself, too little is left to tell the signals apart. To cure it, join or rearrange "
            'the groups; or let the planner choose them with "auto", which can vary them between '
            "shots."
        )
    kind = "runs of neighbours" if rules.neighbours else "groups"
    return (
        f"{what} cannot be estimated: no {kind} of at most {rules.largest} sensor(s) were found "
        f"that cancel the noise and still see enough. Under {rank} independent noise source(s), a "
        f"group needs {rank + 1} sensors as a rule. To cure it, raise largest_group; or let weak "
        "noise leak."
    )


def _estimable(mixture: Mixture) -> Bools:
    problem = mixture.task.problem
    unseen = np.abs(mixture.unseen(unit_rows(problem.amplitudes)[0])).max(axis=1)
    return np.asarray(problem.visible & (unseen <= 10 * TOLERANCE))


def _design(mixture: Mixture, found: Found, steady: Floats, shots: float) -> GroupDesign:
    """The result in the caller's units. `steady` (p, n) is each source's rms steady phase."""
    problem, n = mixture.task.problem, mixture.task.sensors
    vertices, groups = zip(*(vertex.spelled_out(n) for vertex in mixture.vertices), strict=True)
    order = reading_order(np.array(vertices))
    bias = problem.scale * ((mixture.target.T @ mixture.shifts(table(steady))) ** 2).sum(axis=0)
    merit = problem.scale * mixture.merit
    spread = problem.amplitudes @ mixture.root / 2
    return GroupDesign(
        vertices=np.array(vertices)[order],
        groups=[groups[i] for i in order],
        rates=mixture.rates[order],
        contrasts=[mixture.contrasts[mixture.owners == i] for i in order],
        merit=merit,
        bias=bias,
        total=merit + shots * float(bias.sum()),
        lower_bound=problem.scale * found.merit_bound * _MARGIN,
        total_bound=problem.scale * found.total_bound * _MARGIN,
        covariance=spread @ mixture.scatter @ spread.T,
        estimable=_estimable(mixture),
    )
