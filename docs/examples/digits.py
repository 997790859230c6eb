"""Recover the mean of every digit when half of the rows are junk. Saves digits.png."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits

import jldme

digits, labels = load_digits(return_X_y=True)
rng = np.random.default_rng(0)
# Noise images of many contrasts: the loud ones use up the centres of k-means.
junk = rng.uniform(0, 16, digits.shape) * 10 ** rng.uniform(0, 2, (len(digits), 1))
X = np.vstack([digits, junk])

found = jldme.output_list(jax.random.key(0), X, alpha=0.048)
lists = {
    "jldme": np.asarray(found.means[: found.size]),
    "k-means": KMeans(len(found.means), n_init=3, random_state=0).fit(X).cluster_centers_,
}

groups = [digits[labels == digit] for digit in range(10)]
truth = np.stack([rows.mean(0) for rows in groups])
sigma = np.array([np.linalg.norm(rows - rows.mean(0), 2) / len(rows) ** 0.5 for rows in groups])
pictures, errors = {"true mean": truth}, {}
for name, means in lists.items():
    distances = np.linalg.norm(truth[:, None] - means, axis=-1)
    pictures[name], errors[name] = means[distances.argmin(1)], distances.min(1) / sigma
    print(f"{name}: {len(means)} candidates, mean error {errors[name].mean():.2f} sigma")

figure, axes = plt.subplots(3, 10, figsize=(9, 3), layout="constrained")
for row, (name, images) in zip(axes, pictures.items(), strict=True):
    row[0].set_ylabel(name)
    for ax, image in zip(row, images, strict=True):
        ax.imshow(image.reshape(8, 8), cmap="gray_r", vmin=0, vmax=16)
        ax.set(xticks=[], yticks=[])
figure.savefig("digits.png")
print("Saved digits.png")
