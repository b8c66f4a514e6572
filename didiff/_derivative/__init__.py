"""The derivative rule, and what it needs from a solver."""
