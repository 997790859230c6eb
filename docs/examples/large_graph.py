"""A community of 6,000 among 30,000 vertices. The others are link farms, which own the spectrum."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds
from sklearn.cluster import KMeans

import jldme

n, size, rng = 30_000, 6_000, np.random.default_rng(0)
planted = np.arange(n) < size
honest = np.hstack([rng.integers(size, size=(size, 35)), rng.integers(size, n, (size, 5))])
farms = rng.integers(n, size=(100, 80))[
    np.arange(n - size)[:, None] % 100, rng.integers(80, size=(n - size, 40))
]
edges = np.repeat(np.arange(n), 40), np.vstack([honest, farms]).ravel()
adjacency = sparse.csr_array((np.ones(40 * n, np.float32), edges), (n, n)).minimum(1)

found = jldme.planted_partition(jax.random.key(0), adjacency, alpha=0.2, a=175, b=6.25)

clusters = KMeans(10, n_init=1, random_state=0).fit_predict(svds(adjacency, 10, random_state=0)[0])
lists = {"jldme": np.asarray(found.sets), "spectral clustering": clusters == np.arange(10)[:, None]}
best = {name: sets[(sets != planted).sum(1).argmin()] for name, sets in lists.items()}
wrong = {name: int((chosen != planted).sum()) for name, chosen in best.items()}

_, axes = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained", sharey=True)
links = adjacency[planted].sum(0) + rng.uniform(-0.4, 0.4, n)
for ax, (name, chosen) in zip(axes, best.items(), strict=True):
    ax.scatter(np.arange(n), links, s=1, c=np.where(chosen, "C0", "0.75"), linewidths=0)
    ax.set(title=f"{name}: {wrong[name]:,} wrong", xlabel="vertex; the best set is blue")
axes[0].set_ylabel("links from the community")
plt.savefig("large_graph.png", dpi=110)
