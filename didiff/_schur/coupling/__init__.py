"""Solvers for the coupling system that is left when every block is eliminated."""
