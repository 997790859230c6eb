"""The problem in two dimensions. Draws overview.png."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.cluster import KMeans

import jldme

rng = np.random.default_rng(0)
# A fifth of the rows are honest. Three groups imitate them, and stray rows use up the centres of KMeans.
places = np.array([[0, 0], [14, 3], [4, 15], [19, 17]])
groups = places.repeat(200, axis=0) + rng.standard_normal((800, 2))
X = np.float32(np.vstack([groups, rng.standard_normal((200, 2)) * rng.lognormal(5, 1, (200, 1))]))

found = jldme.output_list(jax.random.key(0), X, alpha=0.2)
lists = {
    "KMeans": KMeans(10, n_init=10, random_state=0).fit(X).cluster_centers_,
    "jldme": np.asarray(found.means)[: found.size],
}
errors = {name: np.linalg.norm(x - X[:200].mean(0), axis=1).min() for name, x in lists.items()}

figure, axes = plt.subplots(1, 2, figsize=(8, 3.6), sharey=True, layout="constrained")
for ax, (name, means) in zip(axes, lists.items(), strict=True):
    ax.scatter(*X[:200].T, s=6, color="tab:blue", label="honest rows")
    ax.scatter(*X[200:].T, s=6, color="darkgrey", label="hostile rows, some far outside")
    ax.scatter(*means.T, s=90, marker="x", color="tab:red", linewidths=2, label="estimates")
    ax.set(xlim=(-10, 30), ylim=(-8, 24), xticks=[], yticks=[], aspect="equal")
    ax.set_title(f"{name}: the best estimate is {errors[name]:.1f} sigma off")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
figure.savefig("overview.png", dpi=90)
