"""The machinery for large arrays, on arrays small enough to know the truth."""

from itertools import combinations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from dfs_pulses.planning import dfs_vertices, optimize, search
from dfs_pulses.planning.bounds import ellipsoid_bound, highest_score
from dfs_pulses.planning.polytope import Simplex, can_enumerate, row_space
from dfs_pulses.planning.problem import reduce


def draw(seed, rows, n):
    """Generic rows for even seeds; small integers, which are full of ties, for odd ones."""
    rng = np.random.default_rng(seed)
    return rng.integers(-1, 2, (rows, n)) * 1.0 if seed % 2 else rng.normal(size=(rows, n))


def as_set(points):
    return {tuple(point) for point in np.round(points, 7) + 0.0}


@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_vertices_match_the_definition(seed, affine):
    """A vertex is a feasible point at which n independent constraints hold with equality."""
    n, noise = 5, draw(seed, 1 + seed // 2, 5)
    offset = noise @ np.linspace(-0.5, 0.3, n) * affine
    expected = []
    for fixed in combinations(range(n), n - np.linalg.matrix_rank(noise)):
        rows = np.vstack([noise, np.eye(n)[list(fixed)]])
        if np.linalg.matrix_rank(rows) == n:
            for signs in product((-1, 1), repeat=len(fixed)):
                expected.append(np.linalg.lstsq(rows, [*offset, *signs])[0])
    expected = as_set([point for point in expected if np.abs(point).max() < 1 + 1e-9])
    found = dfs_vertices(noise, offset if affine else None)
    found = found if affine else np.vstack([found, -found])
    assert as_set(found) == expected
    assert len(found) == len(expected)


def test_every_array_up_to_sixteen_sensors_is_enumerated():
    assert all(can_enumerate(n, m) for n in range(1, 17) for m in range(n + 1))


@pytest.mark.parametrize(("seed", "m"), list(product(range(2), (1, 4, 20))))
def test_simplex_matches_highs(seed, m):
    rows = draw(seed, m + 8, 60)
    noise, costs = rows[:m], rows[m:]
    vertices, bounds, _ = Simplex(row_space(noise)[0]).maximize(costs)
    best = [-linprog(-c, A_eq=noise, b_eq=np.zeros(m), bounds=(-1, 1)).fun for c in costs]
    assert_allclose((vertices * costs).sum(axis=1), best, rtol=1e-7)
    assert_allclose(bounds, best, rtol=1e-7)
    assert_allclose(noise @ vertices.T, 0, atol=1e-8)
    assert np.abs(vertices).max() == 1


@pytest.mark.parametrize(("seed", "q"), list(product(range(4), (1, 2, 3, 4))))
def test_cone_bound_holds_on_any_budget_and_closes_on_a_large_one(seed, q):
    rows = draw(seed, 2 + q, 11)
    noise, images = row_space(rows[:2])[0], rows[2:]
    truth = ((dfs_vertices(noise) @ images.T) ** 2).sum(axis=1).max()
    for budget in (0, 1e5, 1e8):
        bound, found = highest_score(Simplex(noise), images, 1e-6, budget)
        assert bound >= truth * (1 - 1e-12)
    assert bound <= truth * (1 + 2e-6)
    assert ((found @ images.T) ** 2).sum(axis=1).max() == pytest.approx(truth, rel=2e-6)


@pytest.mark.parametrize("seed", range(8))
def test_ellipsoid_bound_is_valid_and_useful(seed):
    s = 1 + seed
    rows = draw(seed, s + 2, 12)
    problem = reduce(rows[:s], rows[s:], np.eye(s))
    optimum = optimize(rows[:s], rows[s:]).merit
    assert 0.6 * optimum < problem.scale * ellipsoid_bound(problem) <= optimum * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_generation_agrees_with_enumeration(seed, monkeypatch):
    s, m = 2 + seed % 3, seed % 4
    rows, weights = draw(seed, s + m, 12), [seed < 6, *range(1, s)]
    listed = optimize(rows[:s], rows[s:], weights)
    monkeypatch.setattr(search, "can_enumerate", lambda *_: False)
    generated = optimize(rows[:s], rows[s:], weights)
    assert generated.merit == pytest.approx(listed.merit, rel=1e-5)
    assert listed.merit * (1 - 1e-5) <= generated.lower_bound <= listed.merit


def test_a_failed_search_shows_in_the_bound(monkeypatch):
    rows = draw(0, 9, 13)
    optimum = optimize(rows[:7], rows[7:]).merit
    monkeypatch.setattr(search, "can_enumerate", lambda *_: False)
    monkeypatch.setattr(search, "_climb", lambda simplex, images, played, rng: played)
    stuck = optimize(rows[:7], rows[7:])
    assert stuck.lower_bound < optimum < stuck.merit / 1.05
