"""How near the list comes to the class means of labelled data, beside KMeans.

python benchmarks/real.py FILE.npz ALPHA [FILE.npz ALPHA ...]

Each file holds the rows as X and their classes as y.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from sklearn.cluster import KMeans

import jldme

SEEDS = 5


def lists(X, alpha, classes, seed):
    yield "jldme", jldme.output_list(jax.random.key(seed), X, alpha).means
    for name, count in (("told the classes", classes), ("2 / alpha centres", round(2 / alpha))):
        yield f"KMeans, {name}", KMeans(count, n_init=10, random_state=seed).fit(X).cluster_centers_


def class_error(rows, means):
    """In units of the class's own sigma."""
    sigma = np.linalg.norm(rows - rows.mean(0), 2) / len(rows) ** 0.5
    return np.linalg.norm(np.asarray(means) - rows.mean(0), axis=1).min() / sigma


if __name__ == "__main__":
    for path, alpha in zip(sys.argv[1::2], map(float, sys.argv[2::2]), strict=True):
        data, errors = np.load(path), {}
        X, y = np.float32(data["X"]), data["y"]
        classes = [X[y == label] for label in np.unique(y) if np.mean(y == label) >= alpha]
        for seed in range(SEEDS):
            for name, means in lists(X, alpha, len(classes), seed):
                errors.setdefault(name, []).append([class_error(rows, means) for rows in classes])
        print(f"{Path(path).stem} {X.shape}, {len(classes)} classes of at least alpha")
        for name, table in errors.items():
            print(f"  {name}: mean {np.mean(table):.2f}, worst {np.max(table, 1).mean():.2f}")
