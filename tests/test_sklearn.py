import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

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


def test_conventions():
    results = check_estimator(ListDecoder(), on_fail=None, on_skip=None)
    assert len(results) > 30
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
