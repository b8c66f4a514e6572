"""Replace the corners of convex functions, such as `abs`, `max` and norms, by new variables that lie above them."""
