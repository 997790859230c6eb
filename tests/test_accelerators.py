"""Programs as they are lowered for a TPU, executed on the CPU.

JAX lowers a TPU's factorisations to XLA's own routines, which the CPU back end can run too.
"""

import dataclasses
import re

import jax
import numpy as np
import pytest

import jldme
from jldme import Status, linalg
from jldme.datasets import ATTACKS, contaminated

pytestmark = pytest.mark.slow

KEY = np.zeros(2, np.uint32)


def for_a_tpu(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["tpu"])(*arguments)


def as_on_a_tpu(function, *arguments):
    return jax.jit(dataclasses.replace(for_a_tpu(function, *arguments), platforms=("cpu",)).call)


def decoder(n, d, alpha):
    return as_on_a_tpu(lambda key, X: jldme.output_list(key, X, alpha), KEY, np.ones((n, d), "f4"))


@pytest.fixture(scope="module")
def sketched():
    return decoder(500, 56, 0.25)


@pytest.mark.parametrize("attack", ATTACKS)
def test_attacks(sketched, attack):
    data = contaminated(0, 500, 56, 0.25, attack=attack)
    assert data.error(sketched(KEY, data.X).means) <= 0.4 / 0.25**0.5


def test_scales_copies_and_bad_rows(sketched):
    data = contaminated(1, 500, 56, 0.25)
    for scale in (1e-30, 1e30):
        assert data.error(sketched(KEY, data.X * np.float32(scale)).means / scale) <= 0.05
    for code in (0, np.nan, np.inf, 3e38, 1e36):
        X = np.where(data.inlier[:, None], data.X, np.float32(code))
        assert data.error(sketched(KEY, X).means) <= 0.05
    assert sketched(KEY, data.X * np.nan).status == Status.TOO_FEW_ROWS


def test_wide_rows_without_full_rank():
    program = decoder(50, 1024, 0.2)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((50, 1024), np.float32)
        # Copies, or multiples of one row that differ only in their exponents.
        X[:40] = 5 * X[0] * 2.0 ** (seed % 2 * np.arange(40)[:, None])
        sigma = np.linalg.norm(X[40:] - X[40:].mean(0), 2) / 10**0.5
        errors = np.linalg.norm(
            program(jax.random.PRNGKey(seed), X).means - X[40:].mean(0)[None], axis=1
        )
        assert errors.min() <= 0.4 * sigma / 0.2**0.5


@pytest.mark.parametrize("rank", [1, 12])
def test_factorisations_at_any_scale(rank):
    rows = np.random.default_rng(0).standard_normal((rank, 12))
    A = np.float32(rows.T @ rows)
    program = as_on_a_tpu(lambda A: linalg.pca(jax.random.key(0), A, 3), np.ones((12, 12), "f4"))
    exact = np.linalg.eigvalsh(A)[:-4:-1]
    for scale in (1, 1e-30, 1e-22, 1e19, 1e30):
        found = jax.device_get(program(A * np.float32(scale)))
        np.testing.assert_allclose(found.values / scale, exact, atol=1e-3 * exact[0])
        np.testing.assert_allclose(found.vectors.T @ found.vectors, np.eye(3), atol=1e-4)


def test_a_large_matrix_of_nan_gives_nan():
    """Above dimension 256 a TPU's `eigh` splits the spectrum, and on NaN would never finish."""
    G = np.full((300, 300), np.nan, "f4")
    assert np.isnan(as_on_a_tpu(lambda G: linalg.fantope_projection(G, 4).weights, G)(G)).all()


def test_no_64_bit_float_is_bitcast():
    def everything(key, X):
        keys, free = jax.random.split(key, 3), jldme.Config(dense_limit=0)
        found = jldme.output_list(keys[0], X, 0.5, config=free)
        cost = jldme.approx_cost(keys[1], X, 0.1, X[0], 2, config=free)
        packing = jldme.sdp.solve_packing(keys[2], X[:, 0], X[..., None], 2)
        return jldme.pool(found), jldme.select(found, X), jldme.assign(found, X), cost, packing

    with jax.enable_x64(True):
        text = for_a_tpu(everything, KEY, np.ones((50, 30))).mlir_module()
    assert "xf64>" in text and not re.findall(r"bitcast_convert.*f64>.*", text)
