import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jldme
from jldme.sklearn import ListDecoder


def test_in_a_pipeline(data):
    pipeline = make_pipeline(StandardScaler(), ListDecoder(0.1, random_state=0)).fit(data.X)
    scaler, decoder = pipeline[0], pipeline[1]
    assert data.error(scaler.inverse_transform(decoder.cluster_centers_)) <= 0.05
    np.testing.assert_array_equal(pipeline.predict(data.X), decoder.labels_)
    assert len(set(decoder.labels_[data.inlier])) == 1


@pytest.fixture(scope="module")
def model(data):
    return ListDecoder(random_state=0).fit(data.X.astype(float))


def test_a_label_does_not_depend_on_the_batch(data, model):
    wild = [np.full(16, x) for x in (np.finfo("f4").min, 1e300, np.nan, 0.3, 0.1 + 0.2)]
    labels = model.predict(np.vstack([data.X[:2], data.X[0].astype(float) + 1e-13, *wild]))
    assert labels.tolist() == [*model.labels_[[0, 1, 0]], -1, -1, -1, -1, -1]


def test_missing_values_are_missing(data):
    hidden = np.broadcast_to(~data.inlier[:, None], data.X.shape)
    masked = np.ma.array(np.where(hidden, -9999, data.X), mask=hidden)
    for X in (masked, pd.DataFrame(data.X).astype("Float64").mask(hidden).values):
        model = ListDecoder(random_state=0).fit(X)
        assert max(map(data.error, model.cluster_centers_)) <= 2
        np.testing.assert_array_equal(model.predict(X) >= 0, data.inlier)


def test_select_transform_and_the_groups(data):
    frame = pd.DataFrame(data.X).add_prefix("x")
    model = ListDecoder(random_state=0).fit(frame)
    pick = model.select(frame[data.inlier][:5])
    assert data.error(model.cluster_centers_[pick]) <= 0.05 and model.is_group_.sum() == 10
    expected = np.linalg.norm(data.X[:, None] - model.cluster_centers_[None], axis=-1)
    np.testing.assert_allclose(model.transform(frame), expected, rtol=1e-5)
    for method in (model.select, model.transform):
        with pytest.raises(ValueError, match="feature names"):
            method(frame.iloc[:5, ::-1])


@pytest.mark.parametrize("place", [jnp.asarray, np.asarray])
def test_bfloat16(data, place):
    X = place(data.X.astype(jnp.bfloat16))
    model = ListDecoder(random_state=0).fit(X)
    assert data.error(model.cluster_centers_) <= 0.1
    assert (model.transform(X).argmin(1) == model.labels_)[data.inlier].all()


@pytest.mark.slow
def test_a_list_from_64_bit_mode_is_right_or_refused_without_it(key, data):
    near, far = data.X.astype(float), data.X.astype(float) + 1.7e9
    with jax.enable_x64(True):
        models = [ListDecoder(random_state=0).fit(X) for X in (near, far)]
        found = jldme.output_list(key, far, 0.1)
        stored, means = pickle.dumps((*models, found)), np.asarray(found.means)
    plain, shifted, found = pickle.loads(stored)
    np.testing.assert_array_equal(found.means, means)
    np.testing.assert_array_equal(plain.predict(near), plain.labels_)
    for call in (shifted.predict, shifted.select, lambda X: jldme.assign(found, X)):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            call(far)
    assert (shifted.transform(far).argmin(1) == shifted.labels_)[data.inlier].all()


@pytest.mark.slow
def test_conventions():
    results = check_estimator(ListDecoder(), on_fail=None, on_skip=None)
    assert len(results) > 30
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
