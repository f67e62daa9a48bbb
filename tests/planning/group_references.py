"""Judges of `optimize_groups` that share no code with it, for the tests and the benchmarks."""

from itertools import combinations, product

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize


def log_contrast(model, k, group):
    """The formula in the docstring of `ContrastModel`, term by term."""
    own = sum(model.by_sensor[j] - model.dephasing[j] * k[j] ** 2 for j in group)
    phases = 2 * model.rms * (model.leaking[:, group] @ k[group])
    return model.by_size[len(group) - 1] + own - phases @ phases / 2


def errors(signal, weights, model, steady, vertices, groups, rates, efficiency=None):
    """The merit and the bias variances (p,) of a fit that weighs each phase by its contrast²."""
    fisher, shift, shots = 0, 0, []
    for k, partition, rate in zip(vertices, groups, rates, strict=True):
        kept = np.exp([2 * log_contrast(model, k, group) for group in partition])
        kept = kept * (efficiency(k, partition) if efficiency else 1)
        slopes = np.array([2 * signal[:, group] @ k[group] for group in partition])
        leaks = np.array([2 * model.leaking[:, group] @ k[group] for group in partition])
        fisher = fisher + rate * (slopes.T * kept) @ slopes
        shift = shift + rate * (slopes.T * kept) @ leaks * steady
        shared = np.sinh((leaks * model.rms**2) @ leaks.T * (1 - np.eye(len(kept))))
        shots.append(rate * (slopes.T * kept) @ shared @ (slopes.T * kept).T)
    inverse = np.linalg.pinv(fisher, rcond=1e-14, hermitian=True)
    if np.abs(fisher @ inverse @ weights - weights).max() > 1e-5 * np.abs(weights).max():
        return np.inf, np.full(len(model.rms), np.inf)
    merit = np.trace(weights @ inverse)
    merit += sum(max(0, np.trace(weights @ inverse @ extra @ inverse)) for extra in shots)
    return merit, np.einsum("ip,ij,jp->p", inverse @ shift, weights, inverse @ shift)


def corners(noise):
    """The corners of {noise k = 0, |k| ≤ 1} from their definition, for rows in general position."""
    rank, size = noise.shape
    found = []
    for inner in map(list, combinations(range(size), rank) if size > rank else ()):
        outer = [j for j in range(size) if j not in inner]
        k = np.zeros((2 ** (len(outer) - 1), size))
        k[:, outer] = [(1, *signs) for signs in product((1, -1), repeat=len(outer) - 1)]
        k[:, inner] = -np.linalg.solve(noise[:, inner], noise[:, outer] @ k[:, outer].T).T
        found.extend(k[np.abs(k).max(axis=1) <= 1 + 1e-9])
    return np.reshape(found, (-1, size))


def partitions(sensors, largest):
    """Every way to split the sensors into groups of at most `largest`."""
    if not sensors:
        yield []
        return
    for count in range(min(largest, len(sensors))):
        for others in combinations(sensors[1:], count):
            rest = [j for j in sensors[1:] if j not in others]
            for partition in partitions(rest, largest):
                yield [(sensors[0], *others), *partition]


def exhaustive(signal, noise, weights, model, allowed):
    """The least merit over the `allowed` partitions and all their corners, from above and below.

    The contrast must be free of k. Each round adds the best vertex of all, found by trying every
    partition, until none is left that would help (Kiefer and Wolfowitz's equivalence theorem).
    """
    slopes, s = {}, len(signal)
    rest = signal - signal @ np.linalg.pinv(noise) @ noise
    whiten = np.linalg.inv(np.linalg.cholesky(rest @ rest.T))
    signal, weights = whiten @ signal, whiten @ weights @ whiten.T
    for group in {group for partition in allowed for group in partition}:
        scale = 2 * np.exp(log_contrast(model, np.zeros(model.sensors), list(group)))
        points = scale * corners(noise[:, group]) @ signal[:, group].T
        slopes[group] = np.vstack([points, np.zeros(s)])

    def best_vertex(metric):
        scores = {g: np.einsum("vi,ij,vj->v", y, metric, y) for g, y in slopes.items()}
        tops = {group: score.max() for group, score in scores.items()}
        partition = max(allowed, key=lambda partition: sum(tops[group] for group in partition))
        points = np.array([slopes[group][scores[group].argmax()] for group in partition])
        return points.T @ points

    fishers = []
    for _ in range(s + 1):
        fishers.append(best_vertex(np.linalg.inv(sum(fishers) + 1e-10 * np.eye(s))))
    below = 0
    for _ in range(100):
        inverse = np.linalg.inv(np.tensordot(rates_for(fishers, weights), fishers, 1))
        above, metric = np.trace(weights @ inverse), inverse @ weights @ inverse
        fishers.append(best_vertex(metric))
        below = max(below, above**2 / np.vdot(metric, fishers[-1]))
        if above < below * 1.001:
            break
    return above, below


def rates_for(fishers, weights):
    """The best rates for some Fisher matrices, by SLSQP."""
    fishers = np.array(fishers)

    def log_merit(rates):
        inverse = np.linalg.inv(np.tensordot(rates, fishers, 1))
        merit = np.trace(weights @ inverse)
        gradient = -np.tensordot(fishers, inverse @ weights @ inverse) / merit
        return np.log(merit) + rates.sum(), gradient + 1

    start = np.full(len(fishers), 1 / len(fishers))
    bounds, options = [(1e-7, 2)] * len(start), {"ftol": 1e-13, "maxiter": 300}
    rates = minimize(log_merit, start, jac=True, method="SLSQP", bounds=bounds, options=options).x
    return rates / rates.sum()


def brute_force(signal, noise, weights, model, steady, shots, partition, count, starts):
    """The least total of `count` vertices on one partition, by SLSQP from random starts."""
    n, rng = model.sensors, np.random.default_rng(0)
    # Variables in which the leak is not stiff. The cube then becomes linear inequalities.
    basis = np.zeros((n, 0))
    for group in partition:
        block = null_space(noise[:, group]) if len(noise) else np.eye(len(group))
        leak = 2 * np.hypot(model.rms, steady * shots**0.5)[:, None] * model.leaking[:, group]
        values, axes = np.linalg.eigh(block.T @ leak.T @ leak @ block)
        basis = np.hstack([basis, np.eye(n)[:, group] @ block @ axes / np.sqrt(1 + values)])
    cube = np.hstack([np.kron(np.eye(count), basis), np.zeros((count * n, count))])
    cube = np.vstack([cube, -cube])

    def log_total(x):
        vertices, rates = x[:-count].reshape(count, -1) @ basis.T, np.exp(x[-count:])
        plan = vertices, [partition] * count, rates / rates.sum()
        try:
            merit, bias = errors(signal, weights, model, steady, *plan)
        except np.linalg.LinAlgError:  # a trial step left no contrast at all
            merit, bias = np.inf, np.zeros(1)
        return np.log(np.fmin(merit + shots * bias.sum(), 1e100))

    limits = {
        "constraints": {"type": "ineq", "fun": lambda x: 1 + cube @ x, "jac": lambda x: cube},
        "bounds": [(None, None)] * (cube.shape[1] - count) + [(-4, 4)] * count,
        "options": {"maxiter": 150},
    }
    best = np.inf
    for _ in range(starts):
        x = rng.normal(size=cube.shape[1]) / 2
        x /= max(1, (cube @ x).max())
        with np.errstate(all="ignore"):
            x = minimize(log_total, x, method="SLSQP", tol=1e-10, **limits).x
            if (cube @ x).max() <= 1 + 1e-8:
                best = min(best, np.exp(log_total(x)))
    return best


def ceiling(signal, noise, gate_error):
    """The merit of K = max (m C²) × the projector on N k = 0, for unit weights."""
    sizes = np.arange(1, signal.shape[1] + 1)
    rest = signal - signal @ np.linalg.pinv(noise) @ noise
    most = (sizes * (1 - gate_error) ** (2 * (sizes - 1))).max()
    return np.trace(np.linalg.inv(4 * most * rest @ rest.T))


def random_shapes(rng, count, n):
    """(count, n) profiles: white noise, or point sources near sensors on a line."""
    if rng.random() < 0.5:
        return rng.normal(size=(count, n))
    offsets = np.sort(rng.uniform(-1, 1, n)) - rng.uniform(-1.5, 1.5, (count, 1))
    rows = 1 / (offsets**2 + rng.uniform(0.2, 1, (count, 1)) ** 2)
    return rows / rows.max(axis=1, keepdims=True)
