"""`optimize` and `one_at_a_time` against stored optima, closed forms and brute force."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from dfs_pulses.errors import InputError
from dfs_pulses.planning import dfs_vertices, one_at_a_time, optimize

# Optima from enumeration and CVXPY, good to about 1e-5; merit_at_most from column generation.
CASES = json.loads(Path(__file__).with_name("planner.json").read_text())
X = np.linspace(-1, 1, 8)
SQUARE = [[1.2, 1.2, 1.2, 1.2], [0.6, 1.2, 1.2, 0.6]], [[1, 1, -1, -1], [-1, 1, -1, 1]]


def fisher(signal, design, factors=1):
    points = design.vertices @ np.transpose(signal)
    return 4 * (points.T * design.rates * factors) @ points


def assert_sound(design, signal, noise, weights, factors=1):
    """Everything that a design promises, recomputed from its vertices and rates."""
    s, n = np.shape(signal)
    noise = np.reshape(noise, (-1, n))
    noise = noise[noise.any(axis=1)]
    noise = noise / np.linalg.norm(noise, axis=1, keepdims=True)
    assert 1 <= len(design.rates) <= s * (s + 1) // 2
    assert design.rates.sum() == pytest.approx(1)
    assert design.rates.min() > 9e-7
    assert np.abs(design.vertices).max() == 1
    assert_allclose(noise @ design.vertices.T, 0, atol=1e-8)
    for vertex in design.vertices:  # a vertex cannot move without leaving a bound or the kernel
        free = np.abs(vertex) != 1
        assert not free.any() or np.linalg.matrix_rank(noise[:, free]) == free.sum()
    matrix = fisher(signal, design, factors)
    inverse = np.linalg.pinv(matrix, rcond=1e-13)
    assert_allclose(matrix @ inverse @ weights, weights, atol=1e-6 * np.abs(weights).max())
    assert np.trace(weights @ inverse) == pytest.approx(design.merit, rel=1e-6)
    assert np.trace(weights @ design.covariance) == pytest.approx(design.merit, rel=1e-6)
    assert_allclose(matrix @ design.covariance @ matrix, matrix, atol=1e-7 * matrix.max())
    assert_array_equal(design.estimable, np.abs(matrix @ inverse - np.eye(s)).max(axis=0) < 1e-6)
    assert 0 < design.lower_bound <= design.merit


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_stored_case(case):
    signal, noise, weights = (np.array(case[key]) for key in ("signal", "noise", "weights"))
    design = optimize(signal, noise, weights)
    assert_sound(design, signal, noise, weights)
    reference = case.get("merit", case.get("merit_at_most"))
    assert design.merit <= reference * (1 + 1e-5)
    assert design.lower_bound >= reference * (1 - 2e-5)  # random-18 is stored 1.1e-5 too high
    assert design.merit <= design.lower_bound * (1 + 1e-5)
    if signal.shape[1] <= 16:
        vertices = dfs_vertices(noise if noise.size else 0 * signal)
        assert len(vertices) == case["vertex_pairs"]


@pytest.mark.parametrize("lossy", [False, True])
@pytest.mark.parametrize("seed", [*range(15), 3000])
def test_no_vertex_could_improve_the_design(seed, lossy):
    """The equivalence theorem of optimal design, with W of full rank."""
    rng = np.random.default_rng(seed)
    s, m = rng.integers(1, 5), rng.integers(1, 4)
    n = s + m + rng.integers(0, 4)
    signal, noise, root = rng.normal(size=(s, n)), rng.normal(size=(m, n)), rng.normal(size=(s, s))
    weights, tilt = root @ root.T + 0.1 * np.eye(s), rng.normal(size=n) * lossy

    def efficiency(vertices):
        return np.exp(-0.5 * (vertices @ tilt) ** 2 / n)

    design = optimize(signal, noise, weights, efficiency=efficiency if lossy else None)
    assert_sound(design, signal, noise, weights, efficiency(design.vertices))
    vertices = dfs_vertices(noise)
    images = (
        vertices @ signal.T @ np.linalg.inv(fisher(signal, design, efficiency(design.vertices)))
    )
    gains = 4 * efficiency(vertices) * (images @ weights * images).sum(axis=1)
    # The merit is flat at its least, so rates within 1e-6 of it can leave a slope of √1e-6.
    assert gains.max() <= design.merit * (1 + 1e-3)
    assert design.merit <= design.lower_bound * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(30))
def test_one_combination_is_a_linear_program(seed):
    """Elfving: the least variance of c·α is 1 / 4t² for the largest t with S k = t c."""
    rng = np.random.default_rng(seed)
    signal, noise = rng.integers(-1, 2, (3, 7)), rng.integers(-1, 2, (rng.integers(1, 5), 7))
    c = np.array([1, *rng.integers(-1, 2, 2)])
    rows = np.block([[signal, -c[:, None]], [noise, np.zeros((len(noise), 1))]])
    bounds = [(-1, 1)] * 7 + [(0, None)]
    t = -linprog([0] * 7 + [-1], A_eq=rows, b_eq=np.zeros(len(rows)), bounds=bounds).fun
    if t < 1e-9:
        with pytest.raises(InputError, match="cannot be"):
            optimize(signal, noise, np.outer(c, c))
    else:
        design = optimize(signal, noise, np.outer(c, c))
        assert_sound(design, signal, noise, np.outer(c, c))
        assert design.lower_bound <= 1 / (4 * t**2) == pytest.approx(design.merit, rel=1e-6)


@pytest.mark.parametrize("n", [4, 8, 40])
def test_local_fields_reach_the_trace_limit(n):
    """diag K ≤ 1 gives each local field a variance of at least 1/4; Hadamard rows reach it."""
    design = optimize(np.eye(4, n))
    assert_sound(design, np.eye(4, n), [], np.eye(4))
    assert_allclose(design.covariance, np.eye(4) / 4, atol=1e-4)


@pytest.mark.parametrize("n", [8, 30])
def test_units_do_not_matter(n):
    rng = np.random.default_rng(n)
    signal, noise = rng.normal(size=(3, n)), rng.normal(size=(2, n))
    units = np.array([1e12, 1, 1e-12])
    plain = optimize(signal, noise)
    scaled = optimize(signal * units[:, None], noise * [[1e-12], [1e12]], units**2)
    assert_allclose(scaled.vertices, plain.vertices, atol=1e-9)
    assert scaled.merit == pytest.approx(plain.merit, rel=1e-6)
    assert_allclose(scaled.covariance * np.outer(units, units), plain.covariance, atol=1e-6)


def test_a_signal_of_tiny_weight_stays_estimable():
    design = optimize([1e12 * X, X**2], [X**0])
    assert design.estimable.all()
    assert design.rates.min() == pytest.approx(1e-6, rel=1e-3)
    assert design.merit == pytest.approx(optimize([X**2], [X**0, X]).merit, rel=1e-5)


def test_weights_many_decades_apart_still_converge():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        signal, weights = np.vander(X, 5).T, 10 ** rng.uniform(-12, 12, 5)
        design = optimize(signal, None, weights)
        assert design.estimable.all()
        assert design.merit <= design.lower_bound * (1 + 1e-5)


@pytest.mark.parametrize(("difference", "sources"), [(1e-11, [X**0]), (1e-7, [X**0, X**2])])
def test_tolerance_for_nearly_dependent_noise(difference, sources):
    design = optimize([X**4], [X**0, X**0 + difference * X**2])
    assert design.merit == pytest.approx(optimize([X**4], sources).merit, rel=1e-6)


def test_a_signal_inside_nearly_dependent_noise_is_hidden():
    with pytest.raises(InputError, match="cannot be estimated"):
        optimize([X**2], [X**0, X**0 + 2e-8 * X**2])


@pytest.mark.parametrize("n", [8, 40])
def test_plans_repeat_exactly_in_a_fixed_order(n):
    x = np.linspace(-1, 1, n)
    first, second = (optimize([x, x**2, x**3], [x**0]) for _ in range(2))
    assert_array_equal(first.vertices, second.vertices)
    assert_array_equal(first.rates, second.rates)
    assert first.vertices.tolist() == sorted(first.vertices.tolist(), reverse=True)
    assert all(vertex[np.abs(vertex) == 1][0] == 1 for vertex in first.vertices)


def test_efficiency_scales_each_term_of_the_closed_form():
    # The rates go as √(w / efficiency), and without losses as 1 : 5.
    design = optimize(*SQUARE, efficiency=lambda v: np.where(v.sum(axis=1) == 0, 1, 0.04))
    assert_allclose(design.rates, [0.5, 0.5])
    assert design.merit == pytest.approx(0.390625 * (10 / 6) ** 2)


def test_a_dead_vertex_is_avoided():
    design = optimize([[2, 1]], efficiency=lambda v: 1e-30 * (v[:, 0] != v[:, 1]))
    assert design.vertices.tolist() == [[1, -1]]
    assert design.merit == pytest.approx(0.25e30) == design.lower_bound


@pytest.mark.parametrize("n", [15, 24])
def test_efficiency_on_too_many_vertices_to_ask_about(n):
    rng = np.random.default_rng(n)
    signal, noise = rng.normal(size=(2, n)), rng.normal(size=(2, n))
    ideal, asked = optimize(signal, noise), []

    def efficiency(vertices):
        asked.append(len(vertices))
        return np.where(np.abs(vertices @ ideal.vertices.T).max(axis=1) > n - 3, 0.01, 1)

    design = optimize(signal, noise, efficiency=efficiency)
    assert sum(asked) <= 4096
    assert_sound(design, signal, noise, np.eye(2), efficiency(design.vertices))
    assert ideal.merit * (1 - 1e-5) <= design.lower_bound
    assert design.merit < 2 * ideal.merit  # staying on the ideal vertices would cost 100 times


def test_a_thousand_sensors_within_one_percent():
    x = np.linspace(-1, 1, 1024)
    rows = np.polynomial.legendre.legvander(x, 7).T
    design = optimize(rows[4:], rows[:4])
    assert_sound(design, rows[4:], rows[:4], np.eye(4))
    assert design.merit <= 1.01 * design.lower_bound


def test_ten_signals_get_an_honest_bound():
    """Ten sensor groups, one a signal: the optimum is that of ten local fields, 10/4 over 25²."""
    signal = np.kron(np.eye(10), np.ones(25)) @ np.eye(250, 256)
    noise = [(-1.0) ** np.arange(256) * (np.arange(256) >= 250)]
    design = optimize(signal, noise)
    assert_sound(design, signal, noise, np.eye(10))
    assert 0.99 * 0.004 <= design.lower_bound <= 0.004 == pytest.approx(design.merit, rel=1e-5)


def test_one_at_a_time_against_linear_programs():
    signal, noise, weights = np.array([X, X**2, X**3]), [X**0], np.array([1, 4, 0])
    reach = [
        -linprog(
            -signal[i], A_eq=[*noise, *np.delete(signal, i, 0)], b_eq=[0] * 3, bounds=(-1, 1)
        ).fun
        for i in range(2)
    ]
    design = one_at_a_time(signal, noise, weights)
    assert design.merit == pytest.approx((1 / reach[0] + 2 / reach[1]) ** 2 / 4)
    assert design.lower_bound == pytest.approx(design.merit)
    assert design.estimable.tolist() == [True, True, False]
    assert_allclose(design.covariance, np.linalg.pinv(fisher(signal, design)), atol=1e-9)
    assert design.merit > optimize(signal, noise, weights).merit
    halved = one_at_a_time(signal, noise, weights, efficiency=lambda v: np.full(len(v), 0.5))
    assert halved.merit == pytest.approx(2 * design.merit)


def test_one_at_a_time_cannot_part_signals_of_which_only_the_sum_is_seen():
    assert one_at_a_time([X, X], None, np.ones((2, 2))) is None
    design = optimize([X, X], None, np.ones((2, 2)))
    assert design.merit == pytest.approx(1 / (4 * np.abs(X).sum() ** 2))
    assert not design.estimable.any()


def test_messages_name_what_is_hidden_and_by_what():
    noise = {"noise": [X**0, X, X**3], "noise_names": ["uniform", "tilt", "cubic"]}
    with pytest.raises(InputError, match=r"'b' cannot be estimated.*\('uniform', 'tilt'\).*zero w"):
        optimize([X**2, 1 + X], names=["a", "b"], **noise)
    with pytest.raises(
        InputError, match=r"told apart.* 'a' - 0.5 × 'c' .*\('cubic'\).*add sensors"
    ):
        optimize([X**2, X**4, 2 * X**2 + X**3], names=["a", "b", "c"], **noise)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"signal": []}, "one or more rows"),
        ({"signal": [[1, 2], [3]]}, "equal length"),
        ({"signal": [[1, np.nan]]}, r"not finite at index \[0, 1\]"),
        ({"signal": [[1, 1j]]}, "real numbers"),
        ({"signal": [X, 0 * X]}, "zero at every sensor"),
        ({"signal": [X, 1e-200 * X**2]}, "choose units"),
        ({"signal": np.eye(3), "noise": [[1, 1, 1]]}, "at least 4 sensors, and there are 3"),
        ({"noise": [[1, 1]]}, "2 entries a row but there are 8 sensors"),
        ({"noise": [X], "weights": [1e-30, 1]}, "cannot be estimated"),
        ({"signal": [1e12 * X, X**2], "noise": [X], "weights": np.ones((2, 2))}, "cannot be est"),
        ({"weights": [1, 1, 1]}, "there are 2 signals"),
        ({"weights": [0, 0]}, "all weights are zero"),
        ({"weights": [1e12, -1e-12]}, "not positive semidefinite"),
        ({"weights": [[0, 1], [1, 1]]}, "not positive semidefinite"),
        ({"weights": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"names": ["a"]}, "one name a row"),
        ({"efficiency": lambda v: [1.0]}, "one number a vertex"),
        ({"efficiency": lambda v: np.full(len(v), 2)}, "between 0 and 1"),
        ({"efficiency": lambda v: np.zeros(len(v))}, "0 of 128 vertices"),
        ({"signal": np.ones((1, 4097))}, "limit of 4096"),
        ({"signal": np.eye(17)}, "limit of 16"),
        ({"signal": np.ones(40), "noise": np.eye(33, 40)}, "limit of 32"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        optimize(**{"signal": [X, X**2]} | arguments)


def test_many_dependent_noise_rows_are_within_the_limit():
    noise = [a + b * X for a, b in product(range(15), repeat=2)]
    assert optimize([X**2], noise).merit == pytest.approx(optimize([X**2], [X**0, X]).merit)


def test_a_bound_on_the_efficiency_spares_calls_and_changes_no_vertex():
    x, asked = np.sort(np.random.default_rng(3).uniform(-1, 1, 40)), []

    def at_most(vertices):
        return np.exp(-((vertices @ np.cos(5 * x)) ** 2) / 200)

    def efficiency(vertices):
        asked.append(len(vertices))
        return at_most(vertices) * (0.98 + 0.02 * np.abs(vertices).min(axis=1))

    problem = [x**2, x**3], [x**0, x]
    plain, calls = optimize(*problem, efficiency=efficiency), sum(asked)
    lazy = optimize(*problem, efficiency=efficiency, at_most=at_most)
    assert lazy.vertices == pytest.approx(plain.vertices)
    assert lazy.rates == pytest.approx(plain.rates, abs=1e-5)
    assert sum(asked) - calls < calls / 3
