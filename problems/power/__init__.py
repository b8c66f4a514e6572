"""Power networks."""
