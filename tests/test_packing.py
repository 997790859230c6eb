import jax
import numpy as np
import oracles
import pytest

from jldme import Config, Status, sdp

N, L, M = 40, 5, 8


def instance(seed, decades=1, m=M):
    rng = np.random.default_rng(seed)
    sizes = 10 ** rng.uniform(-decades, decades, (N, 1, 1))
    return rng.standard_normal((N, L, 2)) * sizes, rng.standard_normal((N, m, 3)) * sizes


def load(C, D, k, weights):
    a_side = (weights * C**2).max() if C.ndim == 1 else oracles.ky_fan(C, weights, 1)
    return max(a_side, oracles.ky_fan(D, weights, k) / k)


def check(result, C, D, k, optimum, tol=0.01):
    weights = np.asarray(result.weights, float)
    assert result.status == Status.SUCCESS
    assert (weights >= 0).all() and load(C, D, k, weights) <= 1.00001
    assert optimum * 0.9999 <= result.upper_bound <= (1 + tol) * weights.sum() * 1.00001


def check_cover(result, C, D, k):
    M, W = (np.asarray(matrix.dense(), float) for matrix in (result.M, result.W))
    a_side = np.diag(M) * C**2 if C.ndim == 1 else np.einsum("nir,ij,njr->n", C, M, C)
    assert (a_side + np.einsum("nir,ij,njr->n", D, W, D)).min() >= 0.99999
    assert np.linalg.eigvalsh(W)[-1] <= 1.0001 * np.trace(W) / k
    assert np.trace(M) + np.trace(W) == pytest.approx(float(result.upper_bound), rel=1e-4)
    np.testing.assert_allclose(result.W.apply(np.ones(len(W))), W.sum(1), atol=1e-5)


def test_every_rank_under_vmap(key):
    (C, D), ranks = instance(0), np.array([1, 3, M, M + 1])
    results = jax.vmap(lambda k: sdp.solve_packing(key, C, D, k))(ranks)
    for i, k in enumerate(ranks[:3]):
        member = jax.tree.map(lambda field, i=i: field[i], results)
        check(member, C, D, k, oracles.best_packing(C, D, k))
    assert results.status[3] == Status.BAD_INPUT


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_traces_spread_over_twelve_decades(key, scale):
    C, D = (scale * F for F in instance(1, decades=3))
    result = sdp.solve_packing(key, C, D, 3)
    # Dividing both of an index's factors by one number rescales its weight, which CVXPY needs.
    sizes = np.linalg.norm(D, axis=(1, 2))
    unit = sizes[:, None, None]
    optimum = oracles.best_packing(C / unit, D / unit, 3, (sizes.min() / sizes) ** 2)
    check(result, C, D, 3, optimum / sizes.min() ** 2)
    assert result.iterations < 500


@pytest.mark.parametrize("seed", range(3))
def test_a_diagonal_side_takes_few_iterations(key, seed):
    D = instance(seed)[1]
    C = np.linalg.norm(D, axis=(1, 2)) * np.random.default_rng(seed).uniform(0.3, 1, N)
    result = sdp.solve_packing(key, C, D, 3)
    check(result, C, D, 3, oracles.best_packing(C, D, 3))
    assert result.iterations < 150


def test_zero_matrices(key):
    C, D = instance(2)
    check(sdp.solve_packing(key, 0 * C, D, 3), 0 * C, D, 3, oracles.best_packing(0 * C, D, 3))
    check(sdp.solve_packing(key, C, 0 * D, 3), C, 0 * D, 3, oracles.best_packing(C, 0 * D, 3))
    C[7], D[7] = 0, 0
    result = sdp.solve_packing(key, C, D, 3)
    assert result.status == Status.UNBOUNDED
    assert result.value == result.upper_bound == result.weights[7] == np.inf


def test_iteration_limit_leaves_valid_bounds(key):
    C, D = instance(3)
    result = sdp.solve_packing(key, C, D, 3, tol=1e-7)
    assert result.status == Status.ITERATION_LIMIT
    assert load(C, D, 3, np.asarray(result.weights)) <= 1.00001
    assert result.upper_bound >= oracles.best_packing(C, D, 3) * 0.99999


@pytest.mark.parametrize("diagonal", [False, True])
def test_decision(key, diagonal):
    C, D = instance(4)
    C = 3 * np.abs(D[:, 0, 0]) + 0.3 if diagonal else C
    optimum = oracles.best_packing(C, D, 3)
    for value in (0.5, 0.97, 1.03, 2):
        scaled = [F * (optimum / value) ** 0.5 for F in (C, D)]
        result = sdp.packing_covering_decision(key, *scaled, 3)
        assert result.status == Status.SUCCESS and result.is_packing == (value > 1)
        assert result.value >= 0.99 if value > 1 else result.upper_bound <= 1.01
        assert load(*scaled, 3, np.asarray(result.weights)) <= 1.00001
        check_cover(result, *scaled, 3)


def test_matrix_free_decision(key):
    (_, D), C = instance(5, decades=0.3, m=100), np.full(N, 4.0)
    optimum = float(sdp.solve_packing(key, C, D, 3).value)
    for value in (0.9, 1.1):
        scaled = [F * (optimum / value) ** 0.5 for F in (C, D)]
        result = sdp.packing_covering_decision(key, *scaled, 3, config=Config(dense_limit=0))
        assert result.status == Status.SUCCESS and result.is_packing == (value > 1)
        assert result.W.vectors.shape[1] < 100
        assert load(*scaled, 3, np.asarray(result.weights)) <= 1.00001
        check_cover(result, *scaled, 3)


def test_a_diagonal_side_is_never_square(key):
    arguments = np.ones(777, np.float32), np.ones((777, 4, 1), np.float32)
    program = jax.make_jaxpr(lambda C, D: sdp.packing_covering_decision(key, C, D, 2))(*arguments)
    assert "777,777" not in str(program)


def test_refusals(key):
    C, D = instance(0)
    for arguments, message in (
        ((C, D, M + 1), "k = 9 exceeds"),
        ((C, D, 0), "k must be"),
        ((C[1:], D, 1), "C has 39"),
        ((C, D * np.nan, 1), "D must be finite"),
        ((C[..., 0], D, 1), "C must have shape"),
    ):
        with pytest.raises(ValueError, match=message):
            sdp.solve_packing(key, *arguments)
