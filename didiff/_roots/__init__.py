"""Blocks of any kind as residuals, whose root is the solution."""
