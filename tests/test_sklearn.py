import dataclasses

import numpy as np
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


def test_conventions(monkeypatch):
    # The checks use some twenty shapes. Repeating rows and padding columns to one shape
    # saves minutes of compiling.
    decode = jldme.output_list

    def padded(key, X, alpha, config):
        d = X.shape[1]
        rows = np.pad(np.resize(np.float32(X), (600, d)), ((0, 0), (0, 16 - d)))
        found = decode(key, rows, alpha, config=config)
        return dataclasses.replace(found, means=found.means[:, :d])

    monkeypatch.setattr(jldme, "output_list", padded)
    results = check_estimator(ListDecoder(0.3), on_fail=None, on_skip=None)
    assert len(results) > 30
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
