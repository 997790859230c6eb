import numpy as np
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


def test_conventions():
    results = check_estimator(ListDecoder(0.3), on_fail=None, on_skip=None)
    assert len(results) > 30
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
