"""Forward solvers. Each finds a root of the optimality conditions; none is differentiated."""
