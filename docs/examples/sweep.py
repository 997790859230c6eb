"""When alpha is unknown: decode at several, in one compiled call, pool the lists, and pick an entry."""

import jax
import jax.numpy as jnp

import jldme

data = jldme.datasets.contaminated(0, 2000, 16, alpha=0.1, attack="close_mixture")
X, alphas = jnp.asarray(data.X), jnp.array([0.4, 0.2, 0.1, 0.05])
keys = jax.random.split(jax.random.key(0), len(alphas))

lists = jax.vmap(lambda key, alpha: jldme.output_list(key, X, alpha, min_alpha=0.05))(keys, alphas)
pooled = jldme.pool(lists)
trusted = X[data.inlier][:5]  # These few rows are all that must be known to be clean.
estimate = jldme.select_mean(pooled, trusted)

for alpha, size, groups in zip(alphas, lists.size, lists.is_group.sum(1), strict=True):
    print(f"alpha {alpha:.2f}: {size} entries, {groups} groups")
print(f"pooled: {pooled.size} entries, {pooled.is_group.sum()} groups")
print(f"the estimate is {data.error(estimate[None]):.2f} sigma from the honest mean")
