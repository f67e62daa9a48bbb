"""The worked examples of Hamann, Sekatski and Dür, with the errata of docs/theory.md."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from dfs_pulses.planning import (
    Sequential,
    Superposition,
    closed_form_rates,
    compare,
    decompose,
    dfs_vertices,
    has_maximal_trace,
    optimize,
    recenter,
    sequentialize,
    symmetrize,
)

X, Y = np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)]).T
SIGNAL = np.array([1.2 + 0 * X, 0.6 * (1 + (Y + 1) ** 2 / 4)])
NOISE = np.array([-np.sin(np.pi / 2 * X), -np.sin(X * Y) / np.sin(1)])
SIGNAL_2 = np.array([[0.47, 0.47, 0.70, 0.24], [-0.97, 0.24, -0.34, -0.57]])
NOISE_2 = np.array([[-0.09, -0.36, 0.10, 0.91], [0.80, -0.73, 0.92, 0.12]])
UNIFORM = [[1, 1, 1]]


def main_state(gamma, mu):
    nu = np.sqrt(1 - mu**2)
    k1, k2 = np.array([gamma, 1, 1, gamma]), np.array([gamma, -1, -1, gamma])
    return Superposition([k1, k2, -k1, -k2], [nu, mu, mu, nu])


def second_state(p, delta):
    """k₁ is the first signal's part in the DFS, and k₂ is perpendicular to it."""
    k1 = SIGNAL_2[0] - np.linalg.pinv(NOISE_2) @ NOISE_2 @ SIGNAL_2[0]
    k2 = np.linalg.svd(np.vstack([NOISE_2, k1]))[2][-1]
    k1, k2 = k1 / k1[1], -k2 / k2[0]
    chances = np.outer([p, 1 - p], [1 + delta, 1 - delta]).ravel()
    return Superposition([k1, -k1, k2, -k2], np.sqrt(chances))


def test_main_example_initial_state():
    g, b = 0.3**2, 4 * 0.6**2 * 0.8**2
    state = main_state(0.3, 0.6)
    k_matrix = [[g, 0, 0, g], [0, b, b, 0], [0, b, b, 0], [g, 0, 0, g]]
    assert_allclose(state.k_matrix(), k_matrix, atol=1e-14)
    printed = np.array([[g + b, g / 2 + b], [g / 2 + b, g / 4 + b]])
    assert_allclose(state.fisher(SIGNAL, time=3), (24 * 3 / 5) ** 2 * printed)


def test_main_example_three_steps():
    state = main_state(0.3, 0.6)
    symmetric = symmetrize(state)
    assert_allclose(symmetric.amplitudes, [0.5] * 4)
    mean = (0.8**2 - 0.6**2) * np.array([0, 1, 1, 0])
    assert_allclose(symmetric.k_matrix() - state.k_matrix(), np.outer(mean, mean), atol=1e-14)
    sequential = sequentialize(symmetric)
    assert_allclose(sequential.rates, [0.5, 0.5])
    final = decompose(sequential, NOISE)
    assert final.labels.tolist() == dfs_vertices(NOISE).tolist() == [[1, 1, 1, 1], [1, -1, -1, 1]]
    assert_allclose(final.rates, [0.5, 0.5])
    assert_allclose(final.fisher(SIGNAL), (24 / 5) ** 2 * np.array([[2, 1.5], [1.5, 1.25]]))
    steps = [compare(symmetric, state), compare(sequential, symmetric), compare(final, sequential)]
    assert steps == ["better", "equal", "better"]
    assert compare(final, main_state(1, np.sqrt(0.5))) == "equal"
    assert has_maximal_trace(final, NOISE)
    assert not has_maximal_trace(sequential, NOISE)


def test_main_example_optimum():
    design = optimize(SIGNAL, NOISE)
    closed = closed_form_rates(SIGNAL, dfs_vertices(NOISE))
    for rates, merit in [(design.rates, design.merit), closed]:
        assert_allclose(rates, [1 / 6, 5 / 6])
        assert merit == pytest.approx(1.5625 / 4)


def test_printed_signal_matrix_misses_the_second_vertex():
    printed = [[1.2] * 4, [0.6, 1.2, 0.6, 1.2]]
    with pytest.raises(ValueError, match="cannot be told apart"):
        optimize(printed, NOISE)


def test_second_example_vertices_and_labels():
    printed = [[1, 1, -0.14, 0.51], [1, -0.14, -1, 0.15], [-0.28, 1, 1, 0.26]]
    assert_allclose(dfs_vertices(NOISE_2), printed, atol=0.01)
    labels = second_state(0.5, 0).labels[::2]
    assert_allclose(labels, [[0.25, 1, 0.53, 0.36], [-1, -0.10, 0.82, -0.23]], atol=0.01)


@pytest.mark.parametrize(("p", "delta"), [(0.2, 0), (0.7, 0.6)])
def test_second_example_improvement(p, delta):
    state, d = second_state(p, delta), delta**2
    cross = 1.23 * d * p**2 - (0.83 * d + 0.40) * p
    last = -0.63 * d - 1.40 * d * p**2 + (1.89 * d - 0.48) * p + 0.63
    printed = [[1.09 * p - 1.09 * d * p**2, cross], [cross, last]]
    assert_allclose(state.fisher(SIGNAL_2) / 4, printed, atol=0.015)
    final = decompose(state, NOISE_2)
    assert_allclose(final.rates, [0.21 + 0.2 * p, 0.79 - 0.79 * p, 0.59 * p], atol=0.01)
    printed = [[0.84 * p + 0.24, -0.32 * p - 0.04], [-0.32 * p - 0.04, 0.64 - 0.25 * p]]
    assert_allclose(final.fisher(SIGNAL_2) / 4, printed, atol=0.015)


def test_second_example_merits():
    """The paper gives these without the factor 4."""

    def best(improve):
        def merit(p):
            return 4 * np.trace(np.linalg.inv(improve(second_state(p, 0)).fisher(SIGNAL_2)))

        result = minimize_scalar(merit, bounds=(0.1, 0.9))
        return result.x, result.fun

    assert best(sequentialize) == pytest.approx((0.42, 5.26), rel=0.02)
    assert best(lambda state: decompose(state, NOISE_2)) == pytest.approx((0.46, 3.90), abs=0.01)
    design = optimize(SIGNAL_2, NOISE_2)
    assert 4 * design.merit == pytest.approx(3.8815, abs=1e-4)
    assert_allclose(design.rates, [0.262, 0.433, 0.305], atol=1e-3)


def test_not_every_vertex_strategy_is_extremal():
    noise = [[24, -25, 7, 0], [25, -24, 0, 7]]
    vertices = dfs_vertices(noise)
    short, long = np.split(vertices[np.argsort(np.linalg.norm(vertices, axis=1))], 2)
    short, long = Sequential(short, [1, 1]), Sequential(long, [1, 1])
    assert compare(long, short) == "better"
    assert has_maximal_trace(long, noise)
    assert not has_maximal_trace(short, noise)


def test_w_state_beats_the_dfs_by_four_thirds():
    inside = Sequential(dfs_vertices(UNIFORM), [1, 1, 1])
    w_state = Superposition(dfs_vertices(UNIFORM, offset=[1]), [1, 1, 1])
    assert w_state.labels.tolist() == [[1, 1, -1], [1, -1, 1], [-1, 1, 1]]
    assert_allclose(inside.k_matrix(), np.eye(3) - 1 / 3)
    assert_allclose(w_state.k_matrix(), 4 / 3 * inside.k_matrix())
    assert has_maximal_trace(inside, UNIFORM)
    assert_allclose(recenter(w_state, UNIFORM).k_matrix(), w_state.k_matrix() / 4)


def test_affine_dfs_does_not_help_one_signal():
    signal, labels = [1, -1, 0], dfs_vertices(UNIFORM, offset=[1])
    design = optimize(signal, UNIFORM)
    assert design.vertices.tolist() == [[1, -1, 0]]
    assert 1 / design.merit == pytest.approx(16)
    assert_allclose(Superposition(labels, [1, 1, 1]).fisher(signal), 32 / 3)
    assert_allclose(Superposition(labels, [0, 1, 1]).fisher(signal), 16)
