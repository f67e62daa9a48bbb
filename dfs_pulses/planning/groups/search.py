"""Column generation over vertices with groups, and the choice among its results."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.planning.design import best_design
from dfs_pulses.planning.groups.exchange import Exchange
from dfs_pulses.planning.groups.floors import ceiling_floor, floor, most_information
from dfs_pulses.planning.groups.labels import Groups
from dfs_pulses.planning.groups.listed import Climb, Corners
from dfs_pulses.planning.groups.mixture import (
    LEAST_RATE,
    VERTEX_PRICE,
    Mixture,
    best_rates,
    evenly,
    thinned,
)
from dfs_pulses.planning.groups.packing import catalogue
from dfs_pulses.planning.groups.polish import polished
from dfs_pulses.planning.groups.task import (
    LEAST_INFORMATION,
    Rules,
    ShotKind,
    Task,
    felt,
    principal_patterns,
)

_MOST_SUBSETS = 511  # all subsets of nine sensors; each costs a list of its corners
_MOST_CURVED_SUBSETS = 255  # each costs several convex programs in every round
_MOST_RUN_ENTRIES = 80_000  # in the padded list of runs of neighbours
_MOST_RATED = 200  # calls of the caller's `efficiency`, after which a search ends
_IDLE_RATE = 1e-5  # a vertex below it is forgotten, once the pool is full
_POOL = 16
_PATIENCE = 3  # rounds in a row that may gain less than the next share of the merit
_PROGRESS = 1e-4
_ROUNDING = 1e-9  # a later result must be better by more than this share


class Pricing(Protocol):
    """A search for vertices with a high score, Σ C² |Uᵀ A k|² over their groups.

    Attributes:
        gap: the search is over once it finds no score above 1 + gap.
        rounds: the most times to ask it.
    """

    gap: float
    rounds: int

    def propose(self, dual: Floats, played: list[ShotKind]) -> list[ShotKind | None]:
        """Good vertices for U (r, q), given those that are played now, by falling rate."""

    def learn(self, vertex: ShotKind) -> None:
        """Take note of the caller's factors for a vertex that was proposed."""

    def ceiling(self, images: Floats) -> float:
        """A proven bound on the score for the table `images` in place of Aᵀ U, or infinity."""


@dataclass(frozen=True)
class Found:
    """The best mixture, which may be incomplete, and floors under the merit and the total."""

    mixture: Mixture | None
    merit_bound: float
    total_bound: float


def search(task: Task, seeds: list[Mixture]) -> Found:
    """The best mixture that can be found. It is no worse than any of the `seeds`."""
    corners_only = task.flat and not task.coupled  # so that there is nothing to polish
    if corners_only and task.rules.one_group and task.rules.largest == task.sensors:
        return _one_flat_group(task)
    bound = floor(task)
    pricing = _pricing(task)
    mixture, dual = _generate(task, pricing, [v for seed in seeds for v in seed.vertices])
    if task.flat and _one_group_could_win(task, mixture.merit if mixture else np.inf):
        # One GHZ state may be best. And groups score no more than one state of all their labels
        # with the best signs, so its proof holds for them, at their highest contrast.
        ideal = best_design(task.problem, None)
        bound = max(bound, ideal.lower_bound / task.problem.scale / most_information(task))
        seeds = [*seeds, *_on_one_group(task, ideal.vertices, ideal.rates)]
        pool = [v for m in [*seeds, mixture] if m is not None for v in m.vertices]
        if pool and not isinstance(pricing, Corners):
            mixture, dual = _generate(task, pricing, pool, rounds=1)
    if mixture is None or not mixture.complete:
        return Found(next((seed for seed in seeds if seed.complete), mixture), bound, bound)
    bound = max(bound, _proof(task, pricing, dual, np.zeros((0, dual.shape[1]))))

    starts = [thinned(mixture)]
    if task.coupled:
        starts += _cautious(task, starts[0]) + [seed for seed in seeds if seed.complete]
    results = [*seeds, *(starts if corners_only else map(polished, starts))]
    if not corners_only and _one_group_could_win(task, min(m.total for m in results)):
        single = search(_alone(task), []).mixture
        results += [replace(single, task=task)] if single is not None else []
    least = min(result.total for result in results)
    best = next(result for result in results if result.total <= least * (1 + _ROUNDING))

    total_bound = bound
    if task.steady.size:
        # Where the plan is optimal, these are the duals of a fit with the steady parts in it.
        bias = best.target.T @ best.shifts(task.steady)
        dual = best.root @ (best.target + best.shifts(task.steady) @ bias.T)
        climb = _pricing(task, corners=False) if isinstance(pricing, Corners) else pricing
        total_bound = max(
            bound, ceiling_floor(task, task.steady), _proof(task, climb, dual, -bias.T)
        )
    return Found(best, bound, total_bound)


def _one_flat_group(task: Task) -> Found:
    """The paper's problem, with one contrast for all vertices."""
    everyone = np.arange(task.sensors)[None]

    def rated(k: Floats) -> ShotKind:
        return task.rated(ShotKind(everyone, k[None], np.ones(1)))

    def efficiency(vertices: Floats) -> Floats:
        return np.concatenate([rated(k).factors for k in vertices])

    design = best_design(task.problem, efficiency if task.efficiency else None)
    bound = max(floor(task), design.lower_bound / task.problem.scale / most_information(task))
    return Found(Mixture(task, list(map(rated, design.vertices)), design.rates), bound, bound)


def _on_one_group(task: Task, vertices: Floats, rates: Floats) -> list[Mixture]:
    """The mixture that plays `vertices` (V, n) on one GHZ state, unless that has no contrast."""
    found = [task.vertex(np.arange(task.sensors)[None], k[None]) for k in vertices]
    rated = [task.rated(vertex) for vertex in found if vertex is not None]
    return [Mixture(task, rated, rates).floored()] if len(rated) == len(found) else []


def _alone(task: Task) -> Task:
    """The task for one GHZ state of all sensors."""
    return replace(task, rules=Rules([list(range(task.sensors))], task.sensors))


def _one_group_could_win(task: Task, rival: float) -> bool:
    """Whether one GHZ state of all is a choice, and its floor is below a rival's error."""
    if task.rules.fixed is not None or task.rules.largest < task.sensors:
        return False
    alone = _alone(task)
    return most_information(alone) > LEAST_INFORMATION and floor(alone) < rival


def _pricing(task: Task, corners: bool = True) -> Pricing:
    effort = 4 if task.quick else 1
    subsets = _MOST_SUBSETS if task.flat and corners else _MOST_CURVED_SUBSETS // effort
    listing = catalogue(task, subsets, _MOST_RUN_ENTRIES // effort)
    if listing is None:
        return Exchange(task)
    if corners and Corners.affordable(groups := Groups(task, listing.members)):
        return Corners(groups, listing)
    return Climb(task, listing)


def _generate(
    task: Task, pricing: Pricing, pool: list[ShotKind], rounds: int | None = None
) -> tuple[Mixture | None, Floats]:
    """The best rates on the vertices that `pricing` finds and those of `pool`, and their dual."""
    problem, dual = task.problem, task.problem.target
    known: set[tuple[bytes, bytes]] = set()
    played: list[ShotKind] = []

    def extend(least_score: float) -> float:
        """Add the proposals above a score to the pool, and return the highest."""
        highest = 0.0
        for vertex in filter(None, pricing.propose(dual, played)):
            seen = felt(task.signal, vertex.members, vertex.labels) @ dual
            score = task.information(vertex.members, vertex.labels) @ (seen**2).sum(axis=1)
            key = vertex.members.tobytes(), (vertex.labels.round(6) + 0.0).tobytes()
            if score > least_score and key not in known:
                known.add(key)
                pool.append(task.rated(vertex))
                pricing.learn(pool[-1])
                highest = max(highest, score)
        return highest

    # First see every signal that matters, by asking for whatever is still unseen.
    if rounds is None:
        extend(0)
    for _ in range(2 * len(problem.signal) + _PATIENCE):
        if pool and (even := evenly(task, pool.copy())).complete:
            break
        dual = even.unseen(problem.needed).T if pool else problem.needed.T
        extend(0)
    if not pool or not (even := evenly(task, pool.copy())).complete:
        return even if pool else None, dual

    mixture, merit, dual = best_rates(even)
    stalled = 0
    for _ in range(pricing.rounds if rounds is None else rounds):
        order = np.argsort(-mixture.rates, kind="stable")
        played = [mixture.vertices[i] for i in order if mixture.rates[i] > LEAST_RATE]
        # Unplayed vertices steady the dual, and one at a tiny rate may be needed all the same.
        kept = order[: max(_POOL + dual.size, (mixture.rates > _IDLE_RATE).sum())]
        if len(mixture.only(kept).span) == len(mixture.span):
            pool[:] = [mixture.vertices[i] for i in np.sort(kept)]
        highest = extend(1)
        last = merit
        if highest:
            mixture, merit, dual = best_rates(evenly(task, pool.copy()))
        stalled = stalled + 1 if merit > last * (1 - _PROGRESS) else 0
        # Where the search is exact, the score alone says how much is left to gain.
        tired = stalled >= _PATIENCE and not isinstance(pricing, Corners)
        if highest <= 1 + pricing.gap or tired or (task.efficiency and len(known) > _MOST_RATED):
            break
    return mixture, dual


def _cautious(task: Task, bold: Mixture) -> list[Mixture]:
    """A start for the polish in which no group relies on another to cancel its leak.

    If G like groups with the contrast C add their leaks in step, a group's squared leak costs
    (G - 1) C² more, and its steady phase G C² for each shot. Both are charged as lost contrast.
    """
    if not task.steady.size and bold.merit <= bold.plain_merit * (1 + VERTEX_PRICE):
        return []
    count = len(bold.members) / len(bold.rates)
    kept = float(np.exp(task.log_base(bold.members)).mean())
    leak = task.leak * np.sqrt(1 + (count - 1) * kept)
    phases = np.hstack([leak, task.steady * np.sqrt(count * kept)])[:-1].T
    patterns = principal_patterns(phases, task.problem.noise)
    wary = replace(task, leak=patterns, steady=task.steady[:, :0])
    mixture = _generate(wary, _pricing(wary), [])[0]
    if mixture is None or not mixture.complete:
        return []
    return [replace(thinned(mixture), task=task)]


def _proof(task: Task, pricing: Pricing, dual: Floats, steady_dual: Floats) -> float:
    """A floor by Cauchy-Schwarz, from any U (r, q) and any Z (·, q) for the steady patterns.

    The total is at least ⟨C, U⟩² / (|Z|² + the highest score for the images Aᵀ U + Dᵀ Z).
    """
    images = task.signal @ dual + task.steady[:, : len(steady_dual)] @ steady_dual
    highest = pricing.ceiling(images) + (steady_dual**2).sum()
    return float(np.vdot(task.problem.target, dual) ** 2 / highest)
