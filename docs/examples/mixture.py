"""Learn a mixture of unequal weights and widths, with outliers. Saves mixture.png."""

import jax
import numpy as np

import jldme
from jldme.plot import plot_candidates

weights = [0.3, 0.25, 0.2, 0.1, 0.05, 0.03, 0.02]
data = jldme.datasets.mixture(
    0, 8000, 24, weights, widths=[1, 2, 0.5, 1, 1.5, 0.7, 1], separation=30
)

found = jldme.output_list(jax.random.key(0), data.X, alpha=min(weights))
labels = np.asarray(jldme.assign(found, data.X))

errors = []
for component, mean in enumerate(data.means):
    distances = np.linalg.norm(np.asarray(found.means) - mean, axis=1)
    share = np.mean(labels[data.labels == component] == distances.argmin())
    errors.append(distances.min())
    print(
        f"weight {weights[component]:.2f}: error {errors[-1]:.3f},"
        f" {share:.1%} of its rows in entry {distances.argmin()}"
    )

plot_candidates(found, data.X).figure.savefig("mixture.png")
print("Saved mixture.png")
