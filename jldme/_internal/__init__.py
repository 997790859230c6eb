"""Helpers for JAX: loops, records, warnings and progress bars. Nothing here is mathematics."""
