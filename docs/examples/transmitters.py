"""Share power among transmitters, with a cap on each and on the worst interference modes."""

import jax
import numpy as np

import jldme

rng = np.random.default_rng(0)
caps = rng.uniform(0.5, 2, 200)
channels = rng.standard_normal((200, 12, 2)) * rng.lognormal(-2, 0.5, (200, 1, 1))

# Transmitter i at power w_i adds w_i H_i H_i^T to the interference at 12 antennas. The mean of
# that matrix's 3 largest eigenvalues may not exceed 1.
result = jldme.sdp.solve_packing(jax.random.key(0), caps**-0.5, channels, k=3, tol=0.01)

interference = np.einsum("n,nir,njr->ij", result.weights, channels, channels)
load = np.linalg.eigvalsh(interference)[-3:].mean()
print(f"total power {result.value:.1f}, at most {result.upper_bound:.1f} possible, load {load:.3f}")
