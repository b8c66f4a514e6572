"""Functions with `abs`, `max` and norms, in plain JAX."""
