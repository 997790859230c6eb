import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jldme
from jldme._inputs.containers import missing_as_nan
from jldme.sklearn import ListDecoder

FORMS = {
    "float64": lambda X: X.astype(float),
    "float16": lambda X: X.astype(np.float16),
    "bfloat16": lambda X: jnp.asarray(X, jnp.bfloat16),
    "lists": lambda X: X.tolist(),
    "frame": pd.DataFrame,
    "nullable frame": lambda X: pd.DataFrame(X).astype("Float64"),
    "nullable values": lambda X: pd.DataFrame(X).astype("Float64").shift().values,
    "mixed frame": lambda X: pd.DataFrame(X).astype({3: float, 4: "Float32"}),
    "polars frame": pl.DataFrame,
    "series of vectors": lambda X: pd.Series([None, *X[1:]]),
    "polars vectors": lambda X: pl.Series(X.tolist()),
    "columns of vectors": lambda X: pd.DataFrame({"a": X[:, 0], "b": list(X[:, 1:])}),
    "masked": np.ma.masked_invalid,
    "sorted": lambda X: X[np.argsort(X[:, 0])],
}


def means_of(key, X, alpha=0.1):
    return np.asarray(jldme.output_list(key, X, alpha).means, float)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_forms(key, data, form):
    assert data.error(means_of(key, form(data.X))) <= 0.1


@pytest.mark.parametrize(
    ("scale", "offset"), [(1e-20, 0), (1e20, 0), (1e-30, 0), (1e30, 0), (1, 1e5)]
)
def test_scales(key, data, scale, offset):
    assert data.error((means_of(key, np.float32(data.X * scale + offset)) - offset) / scale) <= 0.05


@pytest.mark.parametrize("code", [-9999, 1e36, 3e38, np.nan, -np.inf])
@pytest.mark.parametrize("where", ["one column", "all columns", "anywhere"])
def test_missing_value_codes_in_most_rows(key, data, code, where):
    masks = {"one column": np.arange(16) == 3, "all columns": True}
    mask = masks.get(where, np.random.default_rng(0).random(data.X.shape) < 0.2)
    X = np.where(~data.inlier[:, None] & mask, np.float32(code), data.X)
    assert data.error(means_of(key, X)) <= 0.05
    if abs(code) != 3e38:
        assert data.error(means_of(key, X.astype(float))) <= 0.05


def test_remote_majority(key, data):
    assert data.error(means_of(key, data.X + np.float32(1e7) * ~data.inlier[:, None])) <= 0.05


def test_integers_and_booleans(key, data):
    assert data.error(means_of(key, np.round(100 * data.X).astype(np.int32)) / 100) <= 0.05
    bits = np.random.default_rng(0).random(data.X.shape) < 0.5
    bits[:200] = np.arange(16) < 8
    assert np.abs(means_of(key, bits) - bits[0]).max(1).min() <= 0.15


def test_repeats(key, data):
    same = jldme.output_list(key, np.tile(data.mean, (2000, 1)), 0.1)
    assert same.size == 1 and same.spread[0] == 0
    np.testing.assert_array_equal(same.means[0], np.float32(data.mean))
    assert (jldme.assign(same, np.tile(data.mean, (2000, 1))) == 0).all()
    constant = np.where(np.arange(16) < 4, np.float32(1e30), data.X)
    assert np.abs(means_of(key, constant) - data.mean)[:, 4:].max(1).min() <= 0.05
    twice = np.repeat(np.vstack([data.X[data.inlier][:100], data.X[~data.inlier][:900]]), 2, axis=0)
    assert np.abs(means_of(key, twice) - twice[:200].mean(0)).max(1).min() <= 0.05


@pytest.mark.parametrize(("n", "d", "alpha"), [(333, 1, 0.37), (30, 70, 1.0)])
@pytest.mark.slow
def test_odd_shapes(key, n, d, alpha):
    data = jldme.datasets.contaminated(0, n, d, alpha)
    assert data.error(means_of(key, data.X, alpha)) <= 0.2


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e9), (1e60, 0), (1e-60, 0)])
def test_float32_is_refused_where_it_cannot_resolve_the_data(key, data, scale, offset):
    X = data.X.astype(float) * scale + offset
    for call in (lambda: means_of(key, X), lambda: jldme.approx_cost(key, X, 0.01, X[0], 2)):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            call()


@pytest.mark.parametrize("place", [1e7, 1e12, 1e300])
def test_hostile_rows_cannot_force_a_refusal(key, data, place):
    with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        assert data.error(means_of(key, data.X + place * ~data.inlier[:, None])) <= 0.05


def test_a_blurred_minority_is_not_passed_over(key, data):
    with pytest.warns(RuntimeWarning, match="set aside or blurred"):
        means_of(key, data.X + 1e9 * data.inlier[:, None])


@pytest.fixture
def x64():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.mark.slow
def test_64_bit_mode(key, data, x64):
    for scale, offset in ((1, 1e9), (1e200, 0), (1e-200, 0)):
        means = means_of(key, data.X.astype(float) * scale + offset)
        assert data.error((means - offset) / scale) <= 0.01


@pytest.mark.parametrize(("given", "used"), [("float16", "float32"), ("float64", "float64")])
def test_every_function_keeps_its_precision_in_64_bit_mode(key, x64, given, used):
    free, paper = jldme.Config(dense_limit=0), jldme.Config(route="certified", dense_limit=0)

    def everything(X):
        found = jldme.output_list(key, X, 0.3)
        return (
            jldme.pool(found),
            jldme.select(found, X),
            jldme.assign(found, X),
            jldme.planted_partition(key, X, 0.3),
            jldme.descend_cost(key, X, 0.1, 0.3, config=paper),
            jldme.approx_cost(key, X, 0.1, X[0], 3, config=free),
            jldme.sdp.packing_covering_decision(key, X[0], X[..., None], 2, config=free),
            jldme.linalg.approximate_joint_projection(key, X, X, 2),
        )

    leaves = jax.tree.leaves(jax.eval_shape(everything, jnp.ones((70, 70), given)))
    assert {leaf.dtype.name for leaf in leaves if leaf.dtype.kind == "f"} == {used}


REFUSALS = {
    "alpha 0": (lambda k, X: (k, X, 0), r"alpha must be a fraction"),
    "alpha NaN": (lambda k, X: (k, X, np.nan), r"alpha must be a fraction"),
    "percentage": (lambda k, X: (k, X, 10), r"percentage, pass 0\.1"),
    "tiny alpha": (lambda k, X: (k, X, 1e-9), r"below the limit"),
    "few rows": (lambda k, X: (k, X[:5], 0.1), r"X has 5 rows"),
    "few finite rows": (
        lambda k, X: (k, np.vstack([X[:199], X[199:] * np.nan]), 0.1),
        r"usable rows",
    ),
    "no rows": (lambda k, X: (k, X[:0], 0.1), r"X is empty"),
    "one axis": (lambda k, X: (k, X[0], 0.1), r"X\[:, None\]"),
    "three axes": (lambda k, X: (k, X[None], 0.1), r"jax\.vmap"),
    "complex": (lambda k, X: (k, X + 0j, 0.1), r"X must hold real"),
    "text": (lambda k, X: (k, pd.DataFrame({"a": ["1"] * 50}), 0.1), r"X must hold real"),
    "ragged vectors": (
        lambda k, X: (k, pd.Series([X[0], X[0, 1:]]), 0.5),
        r"X must be a rectangular",
    ),
    "durations": (lambda k, X: (k, np.ones((50, 2), "m8[s]"), 0.5), r"X must hold real"),
    "ragged": (lambda k, X: (k, [[1], [1, 2]], 0.5), r"X must be a rectangular"),
    "seed for key": (lambda k, X: (0, X, 0.1), r"jax\.random\.key\(seed\)"),
    "many keys": (lambda k, X: (jax.random.split(k), X, 0.1), r"single key"),
    "key second": (lambda k, X: (X, k, 0.1), r"first argument"),
    "alpha second": (lambda k, X: (k, 0.1, X), r"order of the arguments"),
}


@pytest.mark.parametrize(("arguments", "message"), REFUSALS.values(), ids=REFUSALS)
def test_refusals(key, data, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jldme.output_list(*arguments(key, data.X))


def test_config_is_checked():
    with pytest.raises(ValueError, match="route"):
        jldme.Config(route="slow")
    with pytest.raises(ValueError, match="sample_inliers"):
        jldme.Config(sample_inliers=3)


DAYS = np.arange(50).astype("datetime64[D]")
TIMES = {
    "polars date": lambda: pl.DataFrame({"x": np.ones(50), "when": DAYS}),
    "polars duration": lambda: pl.DataFrame(
        {"x": np.ones(50), "when": (DAYS - DAYS[0]).astype("m8[ms]")}
    ),
    "polars category": lambda: pl.DataFrame(
        {"x": [1.0], "when": pl.Series(["1"], dtype=pl.Categorical)}
    ),
    "pandas date": lambda: pd.DataFrame({"x": np.ones(50), "when": DAYS}),
    "pandas zone": lambda: pd.DataFrame({"when": pd.to_datetime(DAYS, utc=True)}),
}


@pytest.mark.parametrize("table", TIMES.values(), ids=TIMES)
def test_columns_that_are_not_numbers_are_named(key, found, table):
    for call in (
        lambda X: jldme.output_list(key, X, 0.5),
        lambda X: jldme.assign(found, X),
        lambda X: jldme.tree.output_list(key, {"a": X}, 0.5),
        ListDecoder(0.5).fit,
    ):
        with pytest.raises(TypeError, match="column 'when'"):
            call(table())


def test_a_mixed_frame_never_becomes_objects(data):
    frame = pd.DataFrame(data.X).assign(flag=data.inlier)
    rows = missing_as_nan(frame)
    assert rows.dtype == np.float32
    np.testing.assert_array_equal(rows, np.c_[data.X, data.inlier])


class Watched(h5py.Dataset):
    """A file that notes its largest read."""

    largest = 0

    def __array__(self, *arguments, **named):
        return self[:]

    def __getitem__(self, index):
        rows = super().__getitem__(index)
        self.largest = max(self.largest, len(rows))
        return rows


def test_a_store_is_streamed_at_every_entry_point(key, data, tmp_path):
    X = np.tile(data.X, (300, 1)).astype(">f8")
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        store = Watched(file.create_dataset("X", data=X).id)
        found, labels = (
            jldme.output_list(key, store, 0.1),
            ListDecoder(random_state=0).fit(store).labels_,
        )
        np.testing.assert_array_equal(found.means, jldme.output_list(key, np.float32(X), 0.1).means)
        assert len(set(labels[np.tile(data.inlier, 300)])) == 1 and len(labels) == len(X)
        assert 0 < store.largest <= len(X) / 2


@pytest.mark.slow
def test_an_alpha_that_rounds_above_one(key, data):
    assert jldme.output_list(key, data.X[:30, :2], sum([1 / 9] * 9)).status == 0
    draw = jax.jit(lambda alpha: jldme.stages.draw_sample(key, data.X, alpha).budget.sum())
    assert draw(np.nextafter(np.float32(1), np.float32(2))) == pytest.approx(2, rel=1e-4)
    assert draw(1.001) == 0
