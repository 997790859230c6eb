import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.special

from jldme import linalg
from jldme.linalg._bounds import ky_fan_bound, top_eigenvalue_bound
from jldme.linalg._factor import lower_inverse
from jldme.linalg._lanczos import lanczos
from jldme.linalg._power import nystrom

D = 40
SPECTRA = {
    "decaying": 8 * 0.8 ** np.arange(D),
    "no gap": np.linspace(5, 4, D),
    "spiked": np.r_[60, 30, np.linspace(2, 0.1, D - 2)],
}
spectra = pytest.mark.parametrize("values", SPECTRA.values(), ids=SPECTRA)


def function(matrix):
    matrix = jnp.asarray(matrix, jnp.float32)
    return lambda block: matrix @ block


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_power_method(key, scale):
    A = oracles.with_spectrum(0, SPECTRA["no gap"]) * scale
    assert 0.98 * 5 <= linalg.power_method(key, A, steps=200).values[0] / scale <= 5.0001


@spectra
def test_pca_sandwiches_the_operator(key, values):
    A = oracles.with_spectrum(1, values)
    pairs = jax.device_get(linalg.pca(key, function(A), 4, dim=D, steps=200))
    off = np.eye(D) - pairs.vectors @ pairs.vectors.T
    model = (pairs.vectors * pairs.values) @ pairs.vectors.T + off @ A @ off
    ratios = scipy.linalg.eigvalsh(A, model)
    assert 0.98 <= ratios[0] <= ratios[-1] <= 1.02
    np.testing.assert_allclose(pairs.values, values[:4], rtol=0.02)


@pytest.mark.parametrize("shift", [0, 1000, -1000])
def test_exponential_action_beyond_the_range_of_floats(shift):
    A, block = oracles.with_spectrum(2, SPECTRA["spiked"]), np.eye(D, 3)
    result = linalg.expm_action(A + shift * np.eye(D), block)
    expected = scipy.linalg.expm(A) @ block
    actual = np.asarray(result.block, float) * np.exp(float(result.log_scale) - shift)
    assert np.linalg.norm(actual - expected) <= 2e-3 * np.linalg.norm(expected)


def test_exponential_action_of_zero():
    result = linalg.expm_action(np.zeros((D, D)), np.eye(D, 3))
    np.testing.assert_allclose(result.block * np.exp(result.log_scale), np.eye(D, 3), atol=1e-6)


def test_sketches(key):
    values = SPECTRA["decaying"]
    A, U = oracles.with_spectrum(3, values), np.random.default_rng(0).standard_normal((50, D, 2))
    hot = A + 200 * np.eye(D)
    trace = linalg.estimate_log_trace(key, hot, sketch_size=1000, steps=12)
    assert trace - 200 == pytest.approx(scipy.special.logsumexp(values), abs=0.15)
    products = linalg.estimate_log_inner_products(key, hot, U, sketch_size=1000, steps=12)
    expected = np.einsum("nir,ij,njr->n", U, scipy.linalg.expm(A), U)
    np.testing.assert_allclose(products - 200, np.log(expected), atol=0.2)


@spectra
@pytest.mark.parametrize("k", [1, 4, D])
def test_exact_projection(values, k):
    G = oracles.with_spectrum(4, 10 * values)
    W = linalg.fantope_projection(G, k).dense(G)
    assert oracles.trace_norm(W - oracles.fantope_projection(G, k)) <= 1e-3


@spectra
def test_approximate_projection_meets_the_trace_norm_bound(key, values):
    G, k, eps = oracles.with_spectrum(5, values), 4, 1e-4
    W = np.asarray(
        linalg.approximate_fantope_projection(key, function(G), k, dim=D).dense(function(G))
    )
    assert (
        oracles.trace_norm(W - oracles.fantope_projection(G, k))
        <= 4 * (k * eps) ** 0.5 + 9 * k * eps
    )
    assert np.linalg.eigvalsh(W)[-1] <= 1.0001 / k


@pytest.mark.parametrize("diagonal", [False, True])
def test_joint_projection(key, diagonal):
    F, G, k = np.diag([2.0, 1, 0]), oracles.with_spectrum(6, np.r_[6, np.linspace(2, 0, 11)]), 2
    # The optimum shares its eigenvectors with the gains, which leaves a problem in the eigenvalues.
    g, vectors = np.linalg.eigh(G)
    m, w = cp.Variable(3), cp.Variable(12)
    gain = np.diag(F) @ m + g @ w + cp.sum(cp.entr(m)) + cp.sum(cp.entr(w))
    cp.Problem(cp.Maximize(gain), [cp.sum(m) + cp.sum(w) == 1, w <= cp.sum(w) / k]).solve(
        "CLARABEL"
    )
    given = np.diag(F) if diagonal else F
    exact = linalg.joint_projection(given, G, k)
    rough = linalg.approximate_joint_projection(
        key, given, function(G), k, dims=(None, 12), sketch_size=2000
    )
    for pair, tol in ((exact, 1e-3), (rough, 0.03)):
        M = pair.share * (pair.M.dense() if diagonal else pair.M.dense(F))
        W = (1 - pair.share) * pair.W.dense(function(G))
        assert oracles.trace_norm(M - np.diag(m.value)) <= tol
        assert oracles.trace_norm(W - (vectors * w.value) @ vectors.T) <= tol
        assert np.linalg.eigvalsh(W)[-1] <= (1 + tol) * np.trace(W) / k


@spectra
def test_upper_bounds_hold_and_are_tight(key, values):
    A = jnp.asarray(oracles.with_spectrum(7, values), jnp.float32)
    starts = jax.random.normal(key, (D, 500))
    bounds = np.asarray(
        jax.jit(lambda A, S: top_eigenvalue_bound(lanczos(A, S, 8), 0.01))(A, starts)
    )
    assert np.mean(bounds < values[0] * (1 - 1e-5)) <= 0.02
    assert np.median(bounds) <= 1.1 * values[0]
    bound = jax.jit(ky_fan_bound)(key, A, 3, starts[:, :10]) / values[:3].sum()
    assert 1 - 1e-5 <= bound <= 1.05


@pytest.mark.parametrize("size", [1, 32, 44])
def test_the_inverse_of_a_cholesky_factor_is_as_exact_as_a_triangular_solve(key, size):
    vectors = np.linalg.qr(np.float64(jax.random.normal(key, (size, size))))[0]
    lower = np.float32(np.linalg.cholesky(vectors * np.geomspace(1, 1e-6, size) @ vectors.T))
    solved = scipy.linalg.solve_triangular(lower, np.eye(size, dtype=np.float32), lower=True)
    ours, theirs = (
        np.linalg.norm(np.float64(inverse) @ lower - np.eye(size))
        for inverse in (jax.jit(lower_inverse)(lower), solved)
    )
    assert ours <= 10 * theirs + 1e-6


@pytest.mark.parametrize("rank", [0, 1, 5])
def test_nystrom_is_exact_at_low_rank(key, rank):
    values = np.r_[np.arange(rank, 0, -1), np.zeros(D - rank)]
    A = jnp.asarray(oracles.with_spectrum(8, values), jnp.float32)
    pairs = jax.jit(nystrom)(A, jax.random.normal(key, (D, 8)) / D**0.5)
    np.testing.assert_allclose(pairs.values, values[:8], atol=0.02)
    assert np.isfinite(pairs.vectors).all()


HARD = {
    "shifted": 1000 + np.r_[10, np.linspace(2, 0, D - 1)],
    "negative": np.r_[10, np.linspace(2, 0, D - 1)] - 1000,
    "wide": np.r_[np.linspace(0, -10, D // 2), np.linspace(-100, -3000, D // 2)],
    "clustered": np.repeat([9, 9 - 1e-4, 3, 0], D // 4),
    "rank-deficient": np.r_[7, 5, np.zeros(D - 2)],
}
hard = pytest.mark.parametrize("values", HARD.values(), ids=HARD)


@hard
def test_exponentials_of_hard_spectra(key, values):
    A, top = oracles.with_spectrum(9, values), values.max()
    exponential, block = scipy.linalg.expm(A - top * np.eye(D)), np.eye(D, 3)
    result = linalg.expm_action(A, block, steps=165)
    actual = np.asarray(result.block, float) * np.exp(float(result.log_scale) - top)
    assert np.linalg.norm(actual - exponential @ block) <= 3e-3 * np.linalg.norm(actual)
    trace = linalg.estimate_log_trace(key, A, steps=165)
    assert trace - top == pytest.approx(np.log(np.trace(exponential)), abs=0.5)
    products = linalg.estimate_log_inner_products(key, A, block.T[..., None], steps=165)
    np.testing.assert_allclose(products - top, np.log(np.diag(exponential)[:3]), atol=0.5)


@hard
def test_projections_of_hard_spectra(key, values):
    G = oracles.with_spectrum(10, values)
    expected = oracles.fantope_projection(G, 4)
    alone = linalg.approximate_fantope_projection(key, G, 4, sketch_size=2000)
    joint = linalg.approximate_joint_projection(key, np.ones(2), G, 4, sketch_size=2000).W
    for W in (np.asarray(projection.dense(G)) for projection in (alone, joint)):
        assert oracles.trace_norm(W - expected) <= 0.05
        assert np.linalg.eigvalsh(W)[-1] <= 0.2505


def test_the_caller_is_told_what_cannot_be_computed(key):
    A, factors = np.diag(np.r_[60, np.linspace(2, 0, D - 1)]), np.eye(D)[[0, 1, -1], :, None]
    with pytest.warns(RuntimeWarning, match="below the floor"):
        products = linalg.estimate_log_inner_products(key, A, factors, steps=165)
    assert products[0] == pytest.approx(60, abs=0.5) and np.isnan(products[1:]).all()
    with pytest.warns(RuntimeWarning, match="Raise steps"):
        linalg.expm_action(oracles.with_spectrum(9, HARD["wide"]), np.eye(D, 3), steps=4)
    assert np.isnan(jax.jit(linalg.expm_action)(np.tri(3), np.eye(3)).block).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key: linalg.pca(key, np.eye(3), 4), "rank = 4 exceeds"),
        (lambda key: linalg.power_method(key, lambda block: block), "dimension must be passed"),
        (lambda key: linalg.fantope_projection(np.ones((2, 3)), 1), "square"),
        (lambda key: linalg.pca(key, np.tri(3) + 1000 * np.eye(3), 1), "must be symmetric"),
        (lambda key: linalg.expm_action(np.eye(3), np.ones((4, 1))), "dimension 3, not 4"),
    ],
)
def test_refusals(key, call, message):
    with pytest.raises(ValueError, match=message):
        call(key)
