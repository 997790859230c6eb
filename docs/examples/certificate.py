"""The certified radius against sigma, for a good list and two bad ones. Saves certificate.png."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.cluster import KMeans

import jldme

alpha, keys = 0.1, jax.random.split(jax.random.key(0))
data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=alpha, attack="scatter")
ours = np.asarray(jldme.output_list(keys[0], data.X, alpha).means)
near = np.linalg.norm(ours - data.mean[None], axis=1, keepdims=True) < 5
lists = {
    "jldme": ours,
    "jldme, tampered with": ours + 2 * near,
    "k-means": KMeans(20, n_init=1, random_state=0).fit(data.X).cluster_centers_,
}

sigmas, radii = np.geomspace(0.3, 10, 16), {}
figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
for name, means in lists.items():
    radii[name] = np.array([jldme.certify(keys[1], means, data.X, alpha, s).radius for s in sigmas])
    (line,) = ax.loglog(sigmas, radii[name], marker=".", label=name)
    error = data.error(means) * data.sigma
    print(f"{name}: the true error is {error:.2f}")
    ax.axhline(error, color=line.get_color(), linestyle=":")
ax.axvline(data.sigma, color="grey", linestyle="--", label="the honest rows' sigma")
ax.set(xlabel="sigma", ylabel="radius (dotted: the true error)", xlim=(0.3, 10), ylim=(0.5, None))
ax.legend()
figure.savefig("certificate.png", dpi=90)
print("Saved certificate.png")
