"""A problem as solvers and the derivative see it: flat vectors, a residual, and its Jacobian."""
