"""Move all labels and rates of a mixture together, downhill in the whole objective.

The search prices each group by itself. A bias, and a leak that a shot's groups share, belong to
all of them at once, and one group's leak can cancel another's. Here they are sums of squares,
for the method of Levenberg and Marquardt, and each step is a convex program over the cube.
"""

import numpy as np

from dfs_pulses.arrays import Floats
from dfs_pulses.planning.groups.interior import Programs, minimise
from dfs_pulses.planning.groups.labels import FINE, Groups
from dfs_pulses.planning.groups.mixture import LEAST_RATE, VERTEX_PRICE, Mixture
from dfs_pulses.planning.groups.task import ShotKind, widened

_WORK = 3e7  # entries of the Jacobian in all steps together
_MOST_STEPS = 40
_SETTLED = 2e-5  # a step that gains a smaller share of the objective is the last
_FIRST_DAMPING, _MOST_DAMPING = 0.3, 1e4
_CORRECTIONS = 2  # of a step that fails, for the curvature of the residuals
_RATE_STEP = 0.8  # the largest relative change of a rate in one step


def polished(mixture: Mixture) -> Mixture:
    """A mixture of the same groups, on fewer vertices if they do nearly as well."""
    best = _descended(mixture)
    limit = best.total * (1 + VERTEX_PRICE)
    while len(best.rates) > 1:
        fewer = best.only(np.sort(np.argsort(best.rates, kind="stable")[1:]))
        # The others can make up for a vertex only if they nearly do so as they are.
        if fewer.total > 2 * limit:
            break
        fewer = fewer if best.task.quick else _descended(fewer)
        if fewer.total > limit:
            break
        best = fewer
    return best.floored()


def _descended(start: Mixture) -> Mixture:
    task, mixture, damping = start.task, start, _FIRST_DAMPING
    groups, here = Groups(task, start.members), _Residuals(start)
    steps = int(
        min(_MOST_STEPS, _WORK / (here.values.size + start.target.size) / start.labels.size)
    )
    for _ in range(steps // 4 if task.quick else steps):
        model = _Model(groups, here, damping)
        values = here.values
        for _ in range(1 + _CORRECTIONS):
            trial, change = model.step(values)
            if trial is None:
                break
            if trial.total < mixture.total or not values.size:
                break
            values = _Residuals(trial, here.sharing).values - change
        if trial is None or trial.total >= mixture.total:
            damping *= 8
            if damping > _MOST_DAMPING:
                break
            continue
        gain, mixture = 1 - trial.total / mixture.total, trial
        here = _Residuals(mixture)
        if gain < _SETTLED and damping <= _FIRST_DAMPING:
            break
        damping /= 4
    if mixture is start:
        return start
    labels = groups.tidied(mixture.labels)
    owned = [start.owners == v for v in range(len(start.rates))]
    vertices = [task.vertex(start.members[own], labels[own]) for own in owned]
    alive = [i for i, vertex in enumerate(vertices) if vertex is not None]
    rated = [task.rated(vertex) for vertex in vertices if vertex is not None]
    end = Mixture(task, rated, mixture.rates[alive] / mixture.rates[alive].sum())
    return end if end.total < start.total else start


class _Residuals:
    """The objective as Σ |weights|² (1 - |leaked|²) + |values|², with sinh σ taken as σ.

    Attributes:
        weights: (G, q) of each group's phase in the weighted estimates, at unit variance.
        leaked: (G, p) contrast × rms phases, for groups that share their shot.
        sharing: (·, G) ones for the groups of each vertex whose correlations count.
        values: the bias (q, ·), and the error (q, p) that each such vertex leaks, in one row.
    """

    def __init__(self, mixture: Mixture, sharing: Floats | None = None) -> None:
        task, self.mixture = mixture.task, mixture
        self.weights = mixture.points @ mixture.target
        shared = np.flatnonzero(mixture.correlations.any(axis=(1, 2)))
        self.sharing = (shared[:, None] == mixture.owners) * 1.0 if sharing is None else sharing
        self.leaked = (mixture.contrasts * self.sharing.sum(0))[:, None] * mixture.felt(task.leak)
        self.shifts = mixture.shifts(task.steady)
        together = np.einsum("vg,gq,gp->vqp", self.sharing, self.weights, self.leaked)
        self.values = np.concatenate([(mixture.target.T @ self.shifts).ravel(), together.ravel()])
        alone = (self.weights**2).sum(axis=1) @ (1 - (self.leaked**2).sum(axis=1))
        self.objective = float(alone + self.values @ self.values)

    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """Of M U (·, G, width + 1), of `values` (·, G, width + 1), and of -Σ |weights leaked|².

        The last axis is a group's label, and then the logarithm of its rate.
        """
        mixture, a, leaked = self.mixture, self.weights, self.leaked
        task, members, points = mixture.task, mixture.members, mixture.points
        slots = np.hstack([members, np.full((len(members), 1), task.sensors)])
        log_contrast = -(task.leak[slots] @ mixture.felt(task.leak)[:, :, None])
        log_contrast[:, :-1, 0] -= task.curvature[members] * mixture.labels
        log_amplitude = log_contrast.copy()
        log_amplitude[:, -1] = 0.5

        def of(patterns: Floats, factor: Floats, log_factor: Floats) -> Floats:
            """(G, width + 1, P) the derivative of factor × what each group feels of a table."""
            change = patterns[slots] + log_factor * mixture.felt(patterns)[:, None, :]
            return np.asarray(factor[:, None, None] * change)

        d_points = of(task.signal @ mixture.root, mixture.amplitudes, log_amplitude)
        d_weights = d_points @ mixture.target  # at fixed M
        moment = np.einsum("gwr,gq->rqgw", d_points, a)
        moment += np.einsum("gr,gwq->rqgw", points, d_weights)

        # The part of the steady phases that the fit does not take for a signal.
        rest = task.steady - task.signal @ mixture.root @ self.shifts
        bias = np.einsum(
            "gwq,gp->qpgw", d_weights, mixture.amplitudes[:, None] * mixture.felt(rest)
        )
        bias += np.einsum("gq,gwp->qpgw", a, of(rest, mixture.amplitudes, log_amplitude))

        d_leaked = of(task.leak, mixture.contrasts * self.sharing.sum(axis=0), log_contrast)
        own = np.einsum("gwq,gp->qpgw", d_weights, leaked) + np.einsum("gq,gwp->qpgw", a, d_leaked)
        overlap = np.einsum("vg,gr,gp->vrp", self.sharing, points, leaked)
        together = self.sharing[:, None, None, :, None] * own
        together -= np.einsum("vrp,rqgw->vqpgw", overlap, moment)
        strength = (leaked**2).sum(axis=1, keepdims=True)
        alone = 2 * np.tensordot(points.T @ (a * strength), moment)
        alone -= 2 * np.einsum("qpgw,gq,gp->gw", own, a, leaked)
        shape = (-1, *slots.shape)
        return (
            moment.reshape(shape),
            np.vstack([bias.reshape(shape), together.reshape(shape)]),
            alone,
        )


class _Model:
    """A convex model of the objective about one mixture. The rates form one more "group"."""

    def __init__(self, groups: Groups, here: _Residuals, damping: float) -> None:
        mixture = self._mixture = here.mixture
        task, members, count = mixture.task, mixture.members, len(mixture.rates)
        self._width = max(members.shape[1], count)
        self._scale = np.sqrt(2 / here.objective)
        moment, values, alone = here.derivatives()
        # To second order, tr(Cᵀ M⁻¹ C) is |dM U - U / 2|² and a constant, where M = 1.
        self._jacobian = self._by_variable(values)
        self._shared = self._scale * np.vstack([self._by_variable(moment), self._jacobian])
        self._now = self._stacked(mixture.labels, np.zeros(count))

        # A group's own score falls off with its loss of contrast, and as log(c·k) bends.
        scores = (here.weights**2).sum(axis=1) + 1e-300
        shares = scores / scores.sum() + 1e-3 / len(scores)
        weight = 2 * (scores / here.objective + damping * shares)
        shape = task.signal[members] @ (mixture.root @ mixture.target) @ here.weights[:, :, None]
        shape = shape.mT * (mixture.amplitudes / scores)[:, None, None]
        own_rows = np.concatenate([shape, groups.rows], axis=1)
        self._rows = np.zeros((len(members) + 1, own_rows.shape[1], self._width))
        self._rows[:-1, :, : members.shape[1]] = own_rows
        self._rows[-1, 0, :count] = mixture.rates
        self._compliance = np.ones(self._rows.shape[:2])
        self._compliance[:-1, 1:] = groups.compliance
        self._compliance[:-1] /= weight[:, None]
        self._compliance[-1, 0] = 0
        curvature = weight[:, None] * task.curvature[members]
        curvature += (damping * shares / task.sizes(members))[:, None]
        self._curvature = self._stacked(curvature, damping * mixture.rates)
        self._linear = (
            self._curvature * self._now - self._by_variable(alone[None])[0] / here.objective
        )

    def step(self, values: Floats) -> tuple[Mixture | None, Floats]:
        """The model's best mixture if the residuals were `values`, and their predicted change."""
        mixture = self._mixture
        wanted = self._scale * np.concatenate([mixture.target.ravel() / 2, -values])
        programs = Programs(
            self._rows,
            self._compliance,
            np.einsum("gpw,gw->gp", self._rows, self._now),
            self._curvature,
            self._linear,
            shared=self._shared,
            shared_targets=wanted + np.tensordot(self._shared, self._now),
        )
        found = minimise(programs, FINE)[0]
        labels = found[:-1, : mixture.members.shape[1]] * (mixture.members < mixture.task.sensors)
        rates = mixture.rates * (1 + _RATE_STEP * found[-1, : len(mixture.rates)])
        rates = np.maximum(rates, LEAST_RATE)
        vertices = [
            ShotKind(v.members, labels[mixture.owners == i, : v.members.shape[1]], v.factors)
            for i, v in enumerate(mixture.vertices)
        ]
        trial = Mixture(mixture.task, vertices, rates / rates.sum())
        usable = labels.any(axis=1).all() and trial.complete
        return trial if usable else None, np.tensordot(self._jacobian, found - self._now)

    def _stacked(self, of_labels: Floats, of_rates: Floats) -> Floats:
        return np.vstack([widened(part, self._width, 0) for part in (of_labels, of_rates[None])])

    def _by_variable(self, derivatives: Floats) -> Floats:
        """(·, G, width + 1) as (·, G + 1, ·), with the groups' rates gathered by vertex."""
        count, groups, slots = derivatives.shape
        owned = self._mixture.owners[:, None] == np.arange(self._width)
        result = np.zeros((count, groups + 1, self._width))
        result[:, :-1, : slots - 1] = derivatives[:, :, :-1]
        result[:, -1] = _RATE_STEP * derivatives[:, :, -1] @ owned
        return result
