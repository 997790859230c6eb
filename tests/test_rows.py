"""Every implementation of the interface for rows gives NumPy's answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from invariance import Store
from scipy import sparse

from jldme._driver.streamed import streamed
from jldme._inputs.checks import as_data
from jldme._numerics import matmul
from jldme._rows.blocks import Blocks

N, D = 90, 200
FORMS = {"dense": jnp.asarray, "in memory": np.asarray, "stored": Store, "sparse": sparse.csr_array}
forms = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


@pytest.fixture(scope="module")
def X():
    """Row 0 is zero, and rows 1 and 2 are not usable."""
    rng = np.random.default_rng(0)
    X = np.float32(rng.standard_normal((N, D)) * (rng.random((N, D)) < 0.05))
    X[0], X[1, 0], X[2, 5] = 0, np.nan, 2e38
    return X


@jax.jit
def answers(rows, point, kept):
    identity, unit = jnp.eye(D), rows.normalised()
    return {
        "usable": (rows.usable, unit.usable),
        "take": rows.take(jnp.array([7, 3])),
        "distances": rows.distances(point[None])[:, 0],
        "within": rows.within(point, jnp.float32(2), jnp.float32(2.2)),
        "about": matmul(rows.about(point, jnp.float32(2), kept), identity),
        "sum": matmul(jnp.ones(N), rows.only(kept)),
        "normalised": matmul(unit.only(kept), identity),
    }


@forms
def test_loaded_rows(X, form):
    usable, point = ~np.isin(np.arange(N), (1, 2)), X[3] + X[4] / 2
    kept, clean = usable & (np.arange(N) % 3 == 0), np.where(usable[:, None], np.float64(X), 0)
    distances = np.where(usable, np.linalg.norm(clean - point, axis=1), np.inf)
    lengths = np.maximum(np.linalg.norm(clean, axis=1, keepdims=True), 1e-30)
    expected = {
        "usable": (usable, usable),
        "take": X[[7, 3]],
        "distances": distances,
        "within": distances <= 4.4,
        "about": kept[:, None] * (clean - point) / 2,
        "sum": clean[kept].sum(0),
        "normalised": kept[:, None] * clean / lengths,
    }
    found = answers(as_data(form(X), 0.5).load(np.float32), point, kept)
    assert 0 < expected["within"].sum() < N - 2
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, atol=1e-5, err_msg=name)


@forms
@pytest.mark.parametrize("traced", [False, True])
def test_a_fold_sees_every_row_once(X, form, traced):
    def step(totals, block, count):
        sizes = block.distances(jnp.zeros((1, D)))[:, 0]
        return totals + jnp.array([count, block.usable.sum()]), sizes

    def fold(rows):
        blocks = Blocks(lanes=1, count=3, length=32, size=40)
        return streamed(rows).fold(jax.jit(step), jnp.zeros(2, int), blocks, np.float32)

    rows = as_data(form(X), 0.5)
    totals, sizes = jax.jit(fold)(rows.load(np.float32)) if traced else fold(rows)
    assert totals.tolist() == [N, N - 2] and np.isinf(sizes[1:3]).all()
    np.testing.assert_allclose(sizes[3:], np.linalg.norm(X[3:], axis=1), rtol=1e-5)
