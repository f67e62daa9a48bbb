"""Vertices with a high score when there are too many groups to list: groups trade sensors.

Several partitions are improved side by side. In a sweep, their groups meet in pairs and trade the
sensors that the other values more, by the prices of `labels.Response`. Prices hold only to first
order, so both groups then find their best labels again, and the trade stands if their score rose.
"""

import math

import numpy as np

from dfs_pulses.arrays import Floats, Ints
from dfs_pulses.planning.groups.labels import FINE, ROUGH, Groups, gains, unit
from dfs_pulses.planning.groups.task import ShotKind, Task, felt, widened

_ENTRIES = 600  # sensors in all partitions together, as far as the next two limits allow
_FEWEST_PARTITIONS, _MOST_PARTITIONS = 2, 24
_FIRST_SIZES = (1, 1.25, 0.8, 1.6, 0.6, 2)  # of the best size in the samples
_TRIAL_SIZES, _SAMPLES = 20, 3
_ROUNDS, _COUNTED_SIGNALS = 8, (2, 6)  # rounds for each weighted signal, within these limits
_FEWEST_SWEEPS, _MOST_SWEEPS = 4, 20  # between two updates of the rates
_ROUND_WORK = 30_000  # sensors × sweeps in that time, for a task of unit cost
_MOST_PROPOSED = 6
_UNEVEN = 0.2  # the chance that a group gives one sensor less, so that sizes can change
_MERGERS = 0.05  # the share of trades in which one group offers all its sensors


class Exchange:
    """The search for any subsets of the sensors. It proves nothing."""

    gap = -math.inf  # a round without a gain does not show that the next will have none

    def __init__(self, task: Task) -> None:
        self._task, self._rng = task, np.random.default_rng(0)
        wanted = int(np.clip(task.problem.target.shape[1], *_COUNTED_SIGNALS))
        self.rounds = wanted * _ROUNDS // (4 if task.quick else 1)
        self._count = int(np.clip(_ENTRIES // task.sensors, _FEWEST_PARTITIONS, _MOST_PARTITIONS))
        self._best: list[ShotKind] = []
        self._size = self._rows = self._width = 0  # of this round's groups and partitions

    def propose(self, dual: Floats, played: list[ShotKind]) -> list[ShotKind | None]:
        """The best vertices after some sweeps from the played ones, earlier finds and new ones."""
        task, images, n = self._task, self._task.signal @ dual, self._task.sensors
        known = [*played, *(v for v in self._best if not any(v is other for other in played))]
        known = known[: self._count]
        self._size = self._best_size(images)
        shapes = [(math.ceil(n / self._size / min(_FIRST_SIZES)), 2 * self._size)]
        rows, width = np.max(shapes + [v.members.shape for v in known], axis=0).tolist()
        # Spare rows start empty. They take sensors that sit out, and let a group split.
        self._rows, self._width = 2 * (rows // 2 + 1), min(width + 2, task.rules.largest)
        fresh = max(self._count - len(known), 1 if known else len(_FIRST_SIZES))
        starts = [self._resumed(vertex, images) for vertex in known]
        starts += [self._dealt(i, images) for i in range(fresh)]
        state = _State(task, images, *map(np.vstack, zip(*starts, strict=True)))
        state.keep(self._leaders(state, self._count))
        sweeps = min(n, _ROUND_WORK / (n * self._count * task.cost(self._size)))
        for _ in range(int(np.clip(sweeps, _FEWEST_SWEEPS, _MOST_SWEEPS / (1 + task.quick)))):
            self._sweep(state)
        state.keep(self._leaders(state, _MOST_PROPOSED))
        groups = Groups(task, state.members)
        labels = groups.tidied(groups.respond(images, unit(state.seen), FINE).labels)
        found = [
            task.vertex(state.members[i : i + self._rows], labels[i : i + self._rows])
            for i in range(0, len(labels), self._rows)
        ]
        self._best = [vertex for vertex in found if vertex is not None]
        return found

    def learn(self, vertex: ShotKind) -> None:
        """A factor says nothing about other partitions."""

    def ceiling(self, images: Floats) -> float:
        return math.inf

    def _best_size(self, images: Floats) -> int:
        """The size at which sample groups, spread over the array, score most for each sensor.

        Gates favour small groups. But each source to cancel uses up a sensor, and so does each
        signal to tell apart, which only the images of a later round show.
        """
        task, n = self._task, self._task.sensors
        sizes = np.arange(1, task.rules.largest + 1)
        ideal = np.log(sizes) + task.by_size[1:] + sizes * task.by_sensor[:-1].max()
        rows = task.exact.shape[1] + task.leak.shape[1] + task.signal.shape[1]
        most = min(task.rules.largest, 2 * int(sizes[ideal.argmax()] + rows))
        sizes = np.unique(np.geomspace(1, most, _TRIAL_SIZES).round().astype(int))
        tried = np.repeat(sizes, _SAMPLES)[:, None]
        places = np.arange(most) + self._rng.random(tried.shape)
        members = np.minimum(places * n // tried, n).astype(int)
        directions = self._rng.normal(size=(len(tried), images.shape[1]))
        directions = _State(task, images, members, directions).seen
        scores = _State(task, images, members, directions).scores.reshape(-1, _SAMPLES).sum(axis=1)
        return int(sizes[(scores / sizes).argmax()]) if scores.any() else most

    def _leaders(self, state: "_State", count: int) -> Ints:
        """The rows of the `count` partitions with the highest scores."""
        totals = state.scores.reshape(-1, self._rows).sum(axis=1)
        best = np.argsort(-totals, kind="stable")[:count]
        return np.ravel(best[:, None] * self._rows + np.arange(self._rows))

    def _dealt(self, index: int, images: Floats) -> tuple[Ints, Floats]:
        """A new partition, as members and directions.

        It is dealt like cards, so that each group spans the array: in order at first, and then
        shuffled. Every third is cut by the sensors' strengths, which suits a local signal.
        """
        n, rng = self._task.sensors, self._rng
        wanted = n / (self._size * _FIRST_SIZES[index % len(_FIRST_SIZES)])
        count = int(np.clip(round(wanted), math.ceil(n / self._width), self._rows))
        in_order = index < len(_FIRST_SIZES) and not self._best
        order = np.arange(n) if in_order else rng.permutation(n)
        hands = [order[i::count] for i in range(count)]
        if index % 3 == 2:
            order = np.argsort(-(images[:-1] ** 2).sum(axis=1), kind="stable")
            hands = np.array_split(order, count)
        members = np.full((self._rows, self._width), n)
        for row, hand in zip(members, hands, strict=False):
            row[: len(hand)] = hand
        return members, rng.normal(size=(self._rows, images.shape[1]))

    def _resumed(self, vertex: ShotKind, images: Floats) -> tuple[Ints, Floats]:
        """The partition of a vertex, with those who sit out in the spare rows."""
        n, count = self._task.sensors, len(vertex.members)
        members = np.full((self._rows, self._width), n)
        members[:count] = widened(vertex.members, self._width, n)
        idle = self._rng.permutation(np.setdiff1d(np.arange(n), vertex.members))
        row, place = np.nonzero(members == n)
        first = np.lexsort((place, row < count))[: len(idle)]
        members[row[first], place[first]] = idle
        directions = self._rng.normal(size=(self._rows, images.shape[1]))
        directions[:count] = felt(images, vertex.members, vertex.labels)
        return members, directions

    def _sweep(self, state: "_State") -> None:
        task, rng, width, n = self._task, self._rng, self._width, self._task.sensors
        # Empty rows mostly meet each other, which costs nothing.
        sizes = task.sizes(state.members)
        turn = (rng.random(len(sizes)) + 0.8 * (sizes == 0)).reshape(-1, self._rows)
        pairs = np.argsort(turn, axis=1) + self._rows * np.arange(len(turn))[:, None]
        pairs = pairs.reshape(-1, 2)
        pairs = pairs[sizes[pairs].any(axis=1)]
        members, sizes = state.members[pairs], sizes[pairs]
        offers = state.prices(pairs[:, ::-1], members) - state.prices(pairs, members)
        blur = state.scores[pairs].sum(axis=1) / sizes.sum(axis=1) * rng.random(len(pairs)) ** 2
        offers += (blur[:, None, None] + 1e-300) * rng.normal(size=offers.shape)
        offers[members == n] = -np.inf
        members = np.take_along_axis(members, np.argsort(-offers, axis=2), axis=2)

        # Mostly as many go as come, and mostly few.
        given = np.exp(rng.random((len(pairs), 1)) ** 2 * np.log(1 + sizes.max(1)[:, None] / 2))
        given = given.astype(int) - (rng.random(sizes.shape) < _UNEVEN)
        given[rng.random(len(pairs)) < _MERGERS] = width, 0
        given = np.minimum(given, sizes)
        given = np.minimum(given, given[:, ::-1] + width - sizes[:, ::-1])
        goes = np.arange(width) < given[:, :, None]
        traded = np.concatenate(
            [np.where(goes, n, members), np.where(goes, members, n)[:, ::-1]], 2
        )
        traded = np.sort(traded, axis=2)[:, :, :width].reshape(-1, width)
        directions = state.seen[pairs.ravel()]
        lost = ~directions.any(axis=1)
        directions[lost] = rng.normal(size=(lost.sum(), directions.shape[1]))
        trial = _State(task, state.images, traded, directions)
        better = trial.scores.reshape(-1, 2).sum(axis=1) >= state.scores[pairs].sum(axis=1)
        state.take(pairs[better].ravel(), trial, np.flatnonzero(np.repeat(better, 2)))


class _State:
    """Groups with their `scores` (G,), the directions `seen` (G, q) and their prices."""

    def __init__(self, task: Task, images: Floats, members: Ints, directions: Floats) -> None:
        self._task, self.images, self.members = task, images, members
        self._patterns = np.hstack([images, task.exact, task.leak])
        self.scores, self.seen = np.zeros(len(members)), np.zeros(directions.shape)
        self.pulls = np.zeros((len(members), self._patterns.shape[1]))
        sizes = task.sizes(members)
        filled = sizes > 0
        groups = Groups(task, np.sort(members[filled], axis=1)[:, : sizes.max()])
        response = groups.respond(images, unit(directions[filled]), ROUGH)
        self.scores[filled], self.seen[filled] = groups.scores(images, response.labels)
        self.pulls[filled] = response.pulls

    def prices(self, rows: Ints, sensors: Ints) -> Floats:
        """(..., width) what each of `sensors` adds to the score of the group in `rows` (...)."""
        task = self._task
        forces = (self._patterns[sensors] @ self.pulls[rows][..., None])[..., 0]
        share = 2 * gains(forces, task.curvature[sensors]) + task.by_sensor[sensors]
        return np.asarray(self.scores[rows][..., None] * share)

    def keep(self, rows: Ints) -> None:
        """Forget all other rows."""
        self.members, self.scores = self.members[rows], self.scores[rows]
        self.seen, self.pulls = self.seen[rows], self.pulls[rows]

    def take(self, rows: Ints, other: "_State", theirs: Ints) -> None:
        """Replace some rows by those of another state."""
        self.members[rows], self.scores[rows] = other.members[theirs], other.scores[theirs]
        self.seen[rows], self.pulls[rows] = other.seen[theirs], other.pulls[theirs]
