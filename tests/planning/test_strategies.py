"""Fisher matrices against QuTiP, and the paper's lemmas on random strategies."""

from itertools import product

import numpy as np
import pytest
import qutip
from numpy.testing import assert_allclose
from scipy.linalg import null_space, solve_continuous_lyapunov
from scipy.optimize import minimize

from dfs_pulses.errors import InputError
from dfs_pulses.planning import (
    MixedState,
    Sequential,
    Superposition,
    closed_form_rates,
    compare,
    decompose,
    dephase,
    dfs_vertices,
    has_maximal_trace,
    recenter,
    sequentialize,
    symmetrize,
)

BASIS = np.array(list(product((1, -1), repeat=3)))  # in QuTiP's order
SIGNAL = np.array([[0.3, -1.1, 0.7], [1.0, 0.4, 0.2]])
GHZ = Sequential([[1, -1]], [1])


def generator(profile):
    return sum(
        value * qutip.expand_operator(qutip.sigmaz(), [2, 2, 2], j)
        for j, value in enumerate(profile)
    )


def quantum_fisher(state, time=1.0):
    """From the definition: F = Re tr ρ L L, where ρ L + L ρ = 2 ∂ρ."""
    rho = state.full() + 1e-10 * np.eye(8)
    slopes = [-1j * time * qutip.commutator(generator(row), state).full() for row in SIGNAL]
    logs = [solve_continuous_lyapunov(rho, 2 * slope) for slope in slopes]
    return np.array([[np.trace(rho @ a @ b).real for a in logs] for b in logs])


@pytest.mark.parametrize("seed", range(3))
def test_pure_and_mixed_states_match_qutip(seed):
    ket, rho = qutip.rand_ket([2, 2, 2], seed=seed), qutip.rand_dm([2, 2, 2], seed=seed)
    pure = Superposition(BASIS, ket.full().ravel())
    assert_allclose(pure.fisher(SIGNAL, 0.7), quantum_fisher(ket.proj(), 0.7), atol=1e-6)
    assert_allclose(MixedState(BASIS, rho.full()).fisher(SIGNAL), quantum_fisher(rho), atol=1e-6)
    assert compare(MixedState(BASIS, ket.proj().full()), pure) == "equal"


def test_sequential_strategy_matches_qutip():
    states = [(qutip.ket(a) + qutip.ket(b)).unit() for a, b in [("000", "111"), ("010", "101")]]
    expected = 0.25 * quantum_fisher(states[0].proj()) + 0.75 * quantum_fisher(states[1].proj())
    assert_allclose(Sequential([[1, 1, 1], [1, -1, 1]], [1, 3]).fisher(SIGNAL), expected, atol=1e-6)


@pytest.mark.parametrize("noise", [[1, 1, 1], [1, 0, -1], [1, 2, 4]])
def test_strong_noise_matches_an_average_over_its_phase(noise):
    ket = qutip.rand_ket([2, 2, 2], seed=1)
    turns = [(-2j * np.pi * i / 32 * generator(noise)).expm() for i in range(32)]
    rho = sum((turn * ket).proj() for turn in turns) / 32
    state = dephase(Superposition(BASIS, ket.full().ravel()), [noise])
    assert_allclose(state.density, rho.full(), atol=1e-12)
    assert_allclose(state.fisher(SIGNAL), quantum_fisher(rho), atol=1e-6)


def test_strong_noise_wipes_out_only_the_runs_outside_the_dfs():
    mixed = dephase(Sequential([[1, -1], [1, 1]], [1, 3]), [[1, 1]])
    assert_allclose(mixed.k_matrix(), GHZ.k_matrix() / 4, atol=1e-12)


@pytest.mark.parametrize("kind", ["sequential", "pure", "mixed"])
@pytest.mark.parametrize("seed", range(12))
def test_the_three_steps_never_shrink_k(seed, kind):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 8)
    noise = rng.normal(size=(rng.integers(1, n), n))
    noise = noise.round() if seed % 2 else noise
    kernel = null_space(noise)
    labels = rng.normal(size=(3, kernel.shape[1])) @ kernel.T
    labels *= np.array([[1], [0.6], [0.1]]) / np.abs(labels).max(axis=1, keepdims=True)
    labels = np.vstack([labels, -labels[0], np.zeros(n)])
    root = rng.normal(size=(5, 3)) + 1j * rng.normal(size=(5, 3))
    start = {
        "sequential": Sequential(labels, rng.random(5)),
        "pure": Superposition(labels, root[:, 0]),
        "mixed": MixedState(labels, root @ root.conj().T),
    }[kind]
    symmetric = symmetrize(start)
    sequential = sequentialize(symmetric)
    final = decompose(sequential, noise)
    assert np.linalg.eigvalsh(symmetric.k_matrix() - start.k_matrix())[0] > -1e-9
    assert_allclose(sequential.k_matrix(), symmetric.k_matrix(), atol=1e-9)
    assert len(sequential.labels) == 4
    assert np.linalg.eigvalsh(final.k_matrix() - sequential.k_matrix())[0] > -1e-9
    assert compare(final, start) == "better"
    distances = np.abs(final.labels[:, None] - dfs_vertices(noise)).max(axis=2)
    assert distances.min(axis=1).max() < 1e-8
    assert len(set(distances.argmin(axis=1))) == len(final.labels)


def test_decomposing_needs_no_list_of_vertices():
    x = np.linspace(-1, 1, 40)
    start = Sequential([0.9 * x], [1])
    final = decompose(start, [x**0, x**2])
    assert compare(final, start) == "better"
    assert (np.abs(final.labels) < 1).sum(axis=1).max() <= 2
    assert_allclose(final.labels @ np.transpose([x**0, x**2]), 0, atol=1e-8)


@pytest.mark.parametrize("seed", range(24))
def test_recentring_keeps_a_quarter_of_what_the_noise_leaves(seed):
    rng = np.random.default_rng(seed)
    noise = rng.integers(-1, 2, (rng.integers(1, 3), 3))
    amplitudes = (rng.normal(size=8) + 1j * rng.normal(size=8)) * (np.arange(8) != seed % 8)
    state = Superposition(BASIS, amplitudes)
    inside = recenter(state, noise)
    assert_allclose(inside.labels @ noise.T, 0, atol=1e-12)
    assert_allclose(4 * inside.k_matrix(), dephase(state, noise).k_matrix(), atol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_closed_form_matches_a_numerical_minimum(seed):
    rng = np.random.default_rng(seed)
    signal, vertices, root = rng.normal(size=(3, 5)), rng.uniform(-1, 1, (3, 5)), rng.random((3, 3))

    def merit(logs):
        return np.trace(
            root.T @ np.linalg.inv(Sequential(vertices, np.exp(logs)).fisher(signal)) @ root
        )

    rates, closed = closed_form_rates(signal, vertices, root @ root.T)
    assert closed == pytest.approx(merit(np.log(rates)))
    assert closed == pytest.approx(minimize(merit, np.zeros(3)).fun, rel=1e-6)


def test_comparison_by_k_and_by_signal():
    same = Sequential([[1, 1]], [1])
    assert compare(same, GHZ) == "incomparable"
    assert compare(same, GHZ, [[1, 1]]) == "better"
    assert compare(same, GHZ, [[1, -1]]) == "worse"
    assert compare(same, GHZ, [[1, 0]]) == "equal"
    assert compare(same, GHZ, [[1e12, 1e12], [1, -1]]) == "incomparable"


def test_trace_criterion_without_noise_needs_no_list_of_vertices():
    assert has_maximal_trace(Sequential([np.ones(50)], [1]), None)
    assert not has_maximal_trace(Sequential([np.full(50, 0.99)], [1]), None)


def test_empty_subspaces():
    assert dfs_vertices(np.eye(2)).shape == (0, 2)
    assert dfs_vertices([[1, 1]], offset=[3]).shape == (0, 2)
    assert dfs_vertices([[1, 1], [2, 2]], offset=[1, 1]).shape == (0, 2)
    assert dfs_vertices(np.eye(2), offset=[0.5, 1]).tolist() == [[0.5, 1]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Sequential([[2, 0]], [1]), "within ±1"),
        (lambda: Sequential([[1, 0]], [1, 1]), r"give shape \(1,\)"),
        (lambda: Sequential([[1, 0]], [-1]), "negative"),
        (lambda: Superposition([[1, 0]], [0]), "all amplitudes are zero"),
        (lambda: MixedState([[1], [-1]], [[1, 2], [2, 1]]), "no state"),
        (lambda: MixedState([[1], [-1]], [[1, 1j], [1j, 1]]), "no state"),
        (lambda: MixedState([[1]], [[0]]), "no state"),
        (lambda: GHZ.fisher([[1, 2, 3]]), "there are 2 sensors"),
        (lambda: compare(GHZ, Sequential([[1]], [1])), "2 and 1 sensors"),
        (lambda: decompose(GHZ, [[1, 0]]), "from the DFS"),
        (lambda: has_maximal_trace(GHZ, [[1, 0]]), "from the DFS"),
        (lambda: symmetrize([[1, -1]]), "no strategy"),
        (lambda: recenter(GHZ, None), "give a Superposition"),
        (lambda: dfs_vertices(np.ones(40)), "too many vertices"),
        (lambda: dfs_vertices([[1, 1]], offset=[1, 1]), "one number a noise row"),
        (lambda: closed_form_rates(np.eye(2), [[1, 1]]), "equally many"),
        (lambda: closed_form_rates(np.eye(2), [[1, 1], [-1, -1]]), "independent"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
