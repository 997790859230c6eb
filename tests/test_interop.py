"""Other libraries' objects are read rightly, or refused at once with the cause.

Libraries that the tests do not depend on are imitated by the protocols that jldme relies on.
"""

import tracemalloc
import types
from pathlib import Path

import chex
import h5py
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import optax
import pandas as pd
import pytest
from jax.experimental import sparse as jax_sparse
from scipy import sparse

import jldme
from jldme._inputs import checks
from jldme._inputs.graphs import as_adjacency
from jldme._inputs.sparse import checked_sparse
from jldme.optax import robust_aggregate
from jldme.sklearn import ListDecoder

RNG = np.random.default_rng(0)
MATRIX = sparse.random_array((300, 200), density=0.02, rng=0, dtype="f4", format="csr")
GRADIENTS = np.float32(np.vstack([np.full((2, 8), 50), 1 + 0.1 * RNG.standard_normal((8, 8))]))


class Store:
    """It claims a shape and a type, and `read(slice)` gives what it likes."""

    def __init__(self, read, shape, dtype="f4"):
        self.read, self.shape, self.dtype = read, shape, np.dtype(dtype)

    def __getitem__(self, index):
        return self.read(index)


class Lazy(Store):
    """As in dask, a slice is lazy too, and NumPy's conversion drops its mask."""

    __module__ = "dask.array.core"

    def __init__(self, rows, shape=None):
        super().__init__(lambda index: Lazy(rows[index]), shape or rows.shape, rows.dtype)
        self.compute = lambda: rows

    def __array__(self, *_, **__):
        return np.asarray(self.compute())


def of_pydata(matrix, fill_value=0):
    coo = types.SimpleNamespace(
        data=matrix.tocoo().data, coords=matrix.tocoo().coords, shape=matrix.shape
    )
    return types.SimpleNamespace(ndim=2, fill_value=fill_value, asformat=lambda _: coo)


def refused_at_once(call, words):
    tracemalloc.start()
    try:
        with pytest.raises((TypeError, ValueError), match=words):
            call()
        assert tracemalloc.get_traced_memory()[1] <= 5e7
    finally:
        tracemalloc.stop()


def test_a_packed_store_keeps_the_digits_of_its_slices(key):
    X = 1e9 + RNG.standard_normal((40, 2))
    packed = Store(X.__getitem__, X.shape, "i2")
    with pytest.raises(ValueError, match="cannot resolve"):
        jldme.robust_mean(key, packed, 0.8)
    with jax.enable_x64(True):
        np.testing.assert_array_equal(checks.as_matrix(packed), X)


@pytest.mark.parametrize(
    "hold", [Lazy, lambda X: Store(X.__getitem__, X.shape)], ids=["dask", "netCDF"]
)
def test_a_stores_mask_is_kept(key, data, hold):
    X = np.ma.masked_array(data.X, np.repeat(~data.inlier[:, None], 16, axis=1))
    for rows in (checks.as_matrix(hold(X)), checks.as_numbers(hold(X), "X")):
        np.testing.assert_array_equal(rows, X.filled(np.nan))
    assert data.error(jldme.output_list(key, hold(X), 0.1).means[:1]) <= 0.01


def test_a_store_that_is_not_what_it_says_is_refused(key, data):
    def widening(index):
        return data.X[index].astype("f4" if index.stop == 1 else "f8")

    for X, words in (
        (Store(lambda index: data.X[index][:1], data.X.shape), "has shape"),
        (Store(data.X.__getitem__, (2001, 16)), "has shape"),
        (Store(widening, data.X.shape), "one type"),
        (Lazy(data.X, (np.nan, 16)), "compute_chunk_sizes"),
    ):
        with pytest.raises((TypeError, ValueError), match=words):
            jldme.output_list(key, X, 0.1)


def test_what_holds_no_numbers_is_named(key, tmp_path):
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        file["X"] = np.ones((9, 2))
        for X, words in (
            ("rows.npy", "Load or open"),
            (Path("rows.npy"), "Load or open"),
            (file, "Pass one of them"),
            (nx.grid_2d_graph(5, 5), "graph"),
            (nx.path_graph(9).edges, "graph"),
            ([MATRIX[[0]], np.ones(200)], "sparse rows|rectangular|sequence"),
        ):
            for call in (
                jldme.robust_mean,
                jldme.output_list,
                lambda _, X, a: ListDecoder(a).fit(X),
            ):
                with pytest.raises((TypeError, ValueError), match=words):
                    call(key, X, 0.8)


def frame_of(matrix, fill):
    columns = np.where(matrix.toarray() == 0, fill, matrix.toarray()).T
    return pd.DataFrame(
        {j: pd.arrays.SparseArray(x, fill_value=fill) for j, x in enumerate(columns)}
    )


SPARSE_FORMS = {
    "on disk": lambda X: Store(X.__getitem__, X.shape),
    "dask": Lazy,
    "pydata": of_pydata,
    "rows": lambda X: [X[[i]] for i in range(X.shape[0])],
    "vectors": list,
    "frame": lambda X: frame_of(X, 0),
    "frame with a dense column": lambda X: (
        frame_of(X, 0)
        .astype({3: "f4"})
        .apply(lambda column: np.asarray(column) if column.name == 3 else column)
    ),
}


@pytest.mark.parametrize("hold", SPARSE_FORMS.values(), ids=SPARSE_FORMS)
def test_sparse_forms_stay_sparse(hold):
    found = checked_sparse(hold(MATRIX), "X", 0.5)
    assert sparse.issparse(found) and found.shape == MATRIX.shape and not (found != MATRIX).nnz


def test_other_fill_values(key):
    with pytest.raises(ValueError, match="fillna"):
        jldme.robust_mean(key, frame_of(MATRIX, np.nan), 0.8)
    assert not (checked_sparse(frame_of(MATRIX, np.nan).fillna(0), "X", 0.5) != MATRIX).nnz
    with pytest.raises(ValueError, match="fill value"):
        jldme.robust_mean(key, of_pydata(MATRIX, 1), 0.8)
    some = checked_sparse(frame_of(sparse.csr_array([[1.0, 2], [0, 3], [4, 0]]), np.nan), "X", 0.5)
    assert some.toarray()[0].tolist() == [1, 2] and np.isnan(some.toarray()[1:]).any(1).all()


def test_a_graph_is_the_same_in_every_form():
    edges = RNG.random((200, 200)) < 0.05
    counts, names = edges * RNG.geometric(0.2, edges.shape), [f"v{i}" for i in range(200)]
    frame, numbered = pd.DataFrame(counts, names, names), pd.DataFrame(counts).rename(columns=str)
    for graph in (
        counts,
        sparse.csr_array(counts),
        jax_sparse.BCOO.fromdense(counts),
        nx.from_numpy_array(counts, create_using=nx.DiGraph),
        frame.sort_index(axis=1),
        frame.sort_index(axis=1).astype(pd.SparseDtype(int, 0)),
        numbered.sort_index(axis=1),
        frame.reset_index(drop=True),
    ):
        X = as_adjacency(graph, 0.5)
        np.testing.assert_array_equal(X.matmul(jnp.eye(200)) if X.matrix_free else X.values, edges)
    with pytest.raises(ValueError, match="other labels"):
        as_adjacency(frame.rename(columns={"v0": "w"}), 0.5)
    with pytest.raises(ValueError, match="threshold"):
        as_adjacency(counts + 0.5, 0.5)


def test_what_cannot_fit_is_refused_before_it_is_read(key):
    def zeros(n, d, dtype):
        return Store(np.broadcast_to(np.zeros((), dtype), (n, d)).__getitem__, (n, d), dtype)

    def almost_empty(*shape):
        return sparse.coo_array((np.ones(10), (np.arange(10), np.arange(10))), shape)

    for call, words in (
        (lambda: jldme.output_list(key, zeros(1000, 10**9, "f4"), 0.1), "GB of memory"),
        (lambda: jldme.output_list(key, zeros(1000, 10**9, "f8"), 0.1), "GB of memory"),
        (lambda: jldme.robust_mean(key, zeros(10**9, 1000, "f4"), 1), "GB of memory"),
        (lambda: jldme.robust_mean(key, zeros(10**7, 10**6, "f4"), 0.51), "GB of memory"),
        (lambda: ListDecoder(0.1).fit(almost_empty(2 * 10**8, 100)), "the limit"),
        (lambda: jldme.planted_partition(key, np.broadcast_to(1.0, (10**4, 10**5)), 0.2), "square"),
    ):
        refused_at_once(call, words)


def test_a_sparse_shape_that_cannot_fit_is_refused(key, monkeypatch):
    monkeypatch.setattr("jldme._driver.memory.capacity", lambda: 16e9)
    X = sparse.coo_array((np.ones(10), (np.arange(10), np.arange(10))), (10**8, 10**8))
    for call in (jldme.output_list, jldme.robust_mean, jldme.planted_partition):
        refused_at_once(lambda call=call: call(key, X, 0.8), "GB of memory")


def test_transform_is_the_same_for_rows_that_are_not_usable(data):
    model = ListDecoder(0.1, random_state=0).fit(data.X)
    model.cluster_centers_, model.n_features_in_ = (
        np.pad(model.cluster_centers_, ((0, 0), (0, 184))),
        200,
    )
    X = MATRIX[:6].toarray()
    X[:3, 5] = np.inf, np.nan, 3e38
    for rows in (sparse.csr_array(X), jax_sparse.BCOO.fromdense(X)):
        np.testing.assert_allclose(model.transform(rows), model.transform(X), rtol=1e-4)


def test_an_unfinished_solve_warns(key):
    rows, config = RNG.standard_normal((60, 6)), jldme.Config(max_iterations=2)
    with pytest.warns(RuntimeWarning, match="iteration limit"):
        jldme.approx_cost(key, rows, 0.05, 0 * rows[0], 2, tol=0.001, config=config)
    with pytest.warns(RuntimeWarning, match="iteration limit"):
        jldme.sdp.solve_packing(key, np.ones(60), rows[..., None], 2, tol=0.001, config=config)


def test_a_sigma_beyond_float32(key, data, found):
    assert jldme.certify(key, found, data.X, 0.1, 1e39).radius == np.inf
    assert jldme.certify(key, found, data.X, 0.1, 1e-50).status == jldme.Status.NO_PLAUSIBLE_SET


def test_an_alpha_in_16_bits_is_not_rounded_up(key):
    params, gradients = jnp.zeros(8, jnp.bfloat16), jnp.asarray(GRADIENTS, jnp.bfloat16)
    chain = optax.inject_hyperparams(lambda alpha: robust_aggregate(alpha, key=key))(0.8)
    steps = (
        chain.update(gradients, chain.init(params), params)[0],
        jldme.robust_mean(key, GRADIENTS, jnp.bfloat16(0.8)).mean,
    )
    assert np.abs(np.float32(steps) - 1).max() <= 0.2
    with pytest.raises(TypeError, match="static_args"):
        jax.jit(chain.update)(gradients, chain.init(params), params)


def test_a_parameter_without_a_gradient_and_the_keywords_of_a_line_search(key):
    """As from Equinox, where a parameter need not be an array."""
    params, aggregate = {"w": jnp.zeros(8), "activation": jnp.tanh}, robust_aggregate(0.8, key=key)

    def loss(params, **keywords):
        assert set(keywords) == {"target"}
        return params["activation"](params["w"] - keywords["target"]).sum()

    keywords = {"value": 1.0, "grad": params, "target": 0.0, "value_fn": loss}
    updates = {"w": GRADIENTS, "activation": None}
    step, _ = aggregate.update(updates, aggregate.init(params), params, **keywords)
    chex.assert_trees_all_close(step, {"w": np.ones(8), "activation": None}, atol=0.2)


def test_wrappers_belong_after_the_aggregator(key):
    params = {"a": jnp.zeros(5), "b": jnp.zeros(3)}
    gradients, aggregate = (
        {"a": GRADIENTS[:, :5], "b": GRADIENTS[:, 5:]},
        robust_aggregate(0.8, key=key),
    )

    def shapes(optimiser, *given):
        update = jax.eval_shape(optimiser.update, gradients, optimiser.init(params), *given)[0]
        return update["a"].shape, update["b"].shape

    wrappers = (
        lambda inner: optax.MultiSteps(inner, 2),
        lambda inner: optax.apply_if_finite(inner, 3),
        lambda inner: optax.masked(inner, {"a": True, "b": False}),
        lambda inner: optax.partition({0: inner, 1: optax.set_to_zero()}, {"a": 0, "b": 1}),
    )
    for i, wrap in enumerate(wrappers):
        assert shapes(optax.chain(aggregate, wrap(optax.adam(0.1))), params) == ((5,), (3,))
        expect, kind = (pytest.raises, ValueError) if i < 2 else (pytest.warns, RuntimeWarning)
        for given in ((), (params,)):
            with expect(kind, match="belong after it"):
                shapes(wrap(optax.chain(aggregate, optax.adam(0.1))), *given)
