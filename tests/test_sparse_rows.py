"""Sparse matrices in every form are the rows that their dense copies are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse as jax_sparse
from scipy import sparse

import jldme
from jldme._inputs.sparse import from_sparse
from jldme._rows.sparse import Offsets, Sparse

N, D = 300, 200


def as_rows(matrix):
    rows = from_sparse(matrix, "X", 0.5, judged=True)
    assert isinstance(rows, Sparse)
    return rows


def untidy(seed, dtype=np.float32):
    """Repeated and unsorted places, explicit zeros, values that cancel, and empty rows."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(N - 20, size=3000), (D * rng.random(3000) ** 3).astype(np.int64)
    return sparse.coo_array((rng.integers(-2, 3, 3000).astype(dtype), (rows, columns)), (N, D))


@jax.jit
def both_ways(X):
    return X.matmul(jnp.eye(D)), X.rmatmul(jnp.eye(N)), X.usable


def assert_holds(X, dense):
    by_rows, by_columns, usable = both_ways(X)
    fine = (np.abs(dense.astype(float)) < 8e37).all(1)
    assert (usable == fine).all()
    for image in (by_rows, by_columns):
        np.testing.assert_array_equal(image, np.where(fine[:, None], dense, 0))


def unsorted_csr(coo):
    order = np.argsort(coo.row, kind="stable")
    starts = np.searchsorted(coo.row[order], np.arange(N + 1))
    return sparse.csr_array((coo.data[order], coo.col[order].astype(np.int64), starts), coo.shape)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int8, np.int64, bool])
@pytest.mark.parametrize(
    "form",
    [
        sparse.coo_array,
        unsorted_csr,
        sparse.csc_matrix,
        sparse.lil_array,
        sparse.dok_matrix,
        sparse.bsr_array,
    ],
)
def test_scipy_formats(form, dtype):
    matrix = form(untidy(0, dtype))
    dense, count = matrix.toarray(), matrix.nnz
    assert_holds(as_rows(matrix), dense)
    assert matrix.nnz == count


def as_bcoo(coo):
    """It ends with JAX's padding, whose value must not count."""
    places = np.vstack([np.c_[coo.row, coo.col], [N, D]])
    return jax_sparse.BCOO(
        (jnp.append(coo.data, coo.data.max()), jnp.int32(places)), shape=coo.shape
    )


@pytest.mark.parametrize(
    "form, dtype",
    [
        (as_bcoo, np.float32),
        (as_bcoo, bool),
        (lambda x: jax_sparse.BCSR.from_scipy_sparse(x.tocsr()), np.int32),
        (lambda x: jax_sparse.BCOO.fromdense(x.toarray(), n_batch=1), np.float32),
        (lambda x: jax_sparse.COO.fromdense(x.toarray()), np.float32),
        (lambda x: jax_sparse.CSR.fromdense(x.toarray()), np.float32),
        (lambda x: jax_sparse.CSC.fromdense(x.toarray()), np.float32),
    ],
)
def test_jax_formats_under_jit(form, dtype):
    matrix = untidy(1, dtype)
    assert_holds(jax.jit(as_rows)(form(matrix)), matrix.toarray())


@pytest.mark.parametrize("form", [sparse.coo_array, as_bcoo])
def test_garbage_spoils_only_its_own_row(form):
    matrix = untidy(2)
    matrix.data[:5] = np.nan, np.inf, -np.inf, 3e38, 1e30
    assert_holds(as_rows(form(matrix)), matrix.toarray())


def far_from_the_origin(seed, offset, scale=1.0):
    """The first 200 rows have ten large columns, of which the last row lacks one."""
    rng, dense = np.random.default_rng(seed), untidy(seed).toarray()
    dense[:200, -10:] += offset * rng.uniform(1, 2, 10)
    dense[199, -1] = 0
    return np.float32(scale * dense)


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
@pytest.mark.parametrize("offset", [0.0, 1e2, 1e5, 1e12])
def test_distances_do_not_cancel(offset, scale):
    dense = far_from_the_origin(3, offset, scale)
    points = np.float32([np.float64(dense[:199]).mean(0), dense[0], 0 * dense[0]])
    truth = np.linalg.norm(np.float64(dense)[:, None] - points[None], axis=-1)
    X, labels = as_rows(sparse.csr_array(dense)), np.arange(N, dtype=np.int32) % 3
    close = {"rtol": 1e-4, "atol": 0}
    distances = jax.jit(Sparse.distances)
    np.testing.assert_allclose(distances(X, points), truth, **close)
    np.testing.assert_allclose(distances(X, points, labels), truth[np.arange(N), labels], **close)


def test_distances_beside_constant_columns_of_every_size():
    dense = 1e-20 * untidy(3).toarray()
    dense[:, -10:] = np.geomspace(1e-15, 1e35, 10)
    dense[np.arange(10), -1 - np.arange(10)] = 0
    truth = np.linalg.norm(np.float64(dense)[:, None] - dense[None, :12], axis=-1)
    ours = jax.jit(Sparse.distances)(as_rows(sparse.csr_array(dense)), dense[:12])
    np.testing.assert_allclose(ours, truth, rtol=1e-4)


@pytest.mark.parametrize("offset", [0.0, 1e5])
def test_offsets_are_the_centred_rows(offset):
    dense, rng = far_from_the_origin(4, offset), np.random.default_rng(4)
    labels = np.int32(np.r_[np.zeros(199), -1, np.ones(100)])
    centres, scales = np.stack([dense[:199].mean(0), dense[200:].mean(0)]), np.float32([2, 0.5])
    bands = [
        (labels == j)[:, None] * (np.float64(dense) - centres[j]) / scales[j] for j in range(2)
    ]
    truth, right, left = np.hstack(bands), rng.random((2 * D, 3), "f"), rng.random((N, 3), "f")

    @jax.jit
    def products(X):
        z = Offsets.of(X, *map(jnp.asarray, (labels, centres, scales)))
        return z.matmul(right), z.rmatmul(left.T).T, z.rmatmul(jnp.asarray(left[:, 0]))

    expected = truth @ right, truth.T @ left, left[:, 0] @ truth
    for ours, theirs in zip(products(as_rows(sparse.csr_array(dense))), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_a_long_column_is_summed_without_drift():
    n = 200_000
    matrix = sparse.csr_array((np.full(n, 0.1, "f"), np.zeros(n, int), np.arange(n + 1)), (n, D))
    total = jax.jit(Sparse.rmatmul)(as_rows(matrix), np.ones(n, "f"))
    np.testing.assert_allclose(total[0], n * 0.1, rtol=1e-5)


@pytest.mark.parametrize("form", [sparse.csr_array, jax_sparse.BCOO.fromdense])
def test_rows_that_are_as_good_as_dense_give_the_same_list(key, data, found, form):
    np.testing.assert_array_equal(
        jldme.output_list(key, form(data.X), data.alpha).means, found.means
    )


def test_a_narrowed_type_is_judged_as_for_dense_rows(key):
    with pytest.raises(ValueError, match="float32 cannot hold"):
        jldme.output_list(key, untidy(5, np.float64) * 1e60, 0.5)
    with pytest.raises(ValueError, match="float32 cannot resolve"):
        rows = untidy(5, np.float64).tolil()
        rows[:, 0] = 1e12 + 1e4 * np.arange(N)[:, None] % 70_001
        jldme.output_list(key, rows, 0.5)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda k: jldme.output_list(k, sparse.coo_array((10**10, 10**3)), 0.1), "the limit is"),
        (lambda k: jldme.output_list(k, sparse.coo_array((10**3, 10**7)), 0.01), "the limit is"),
        (lambda k: jldme.output_list(k, sparse.coo_array((0, 500)), 0.1), "at least one"),
        (lambda k: jldme.output_list(k, sparse.coo_array(np.ones(500)), 0.1), "must have shape"),
        (lambda k: jldme.output_list(k, untidy(0, complex), 0.1), "real numbers"),
        (lambda k: jldme.planted_partition(k, untidy(0), 0.5), "square"),
        (lambda k: jldme.approx_cost(k, untidy(0), np.zeros(D), 0.1, 2), "must be dense"),
        (lambda k: jldme.stages.draw_sample(k, untidy(0), 0.5), "must be dense"),
        (lambda k: jldme.tree.output_list(k, {"x": as_bcoo(untidy(0))}, 0.5), "must be dense"),
    ],
)
def test_refusals(key, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(key)
