"""The paper's objects and guarantees at a solution, for study rather than for training."""
