"""When alpha is unknown: decode at several, in one compiled call, and pool the lists."""

import jax
import jax.numpy as jnp

import jldme

data = jldme.datasets.contaminated(0, 2000, 16, alpha=0.1, attack="close_mixture")
X, alphas = jnp.asarray(data.X), jnp.array([0.4, 0.2, 0.1, 0.05])
keys = jax.random.split(jax.random.key(0), len(alphas))

lists = jax.vmap(lambda key, alpha: jldme.output_list(key, X, alpha, min_alpha=0.05))(keys, alphas)
pooled = jldme.pool(lists)

for alpha, means, size in zip(alphas, lists.means, lists.size, strict=True):
    print(f"alpha {alpha:.2f}: {size} entries, error {data.error(means):.2f} sigma")
print(f"pooled: {pooled.size} entries, error {data.error(pooled.means):.2f} sigma")
