"""Convex and QP blocks: their functions and constraints, the linear system of a step, and the verdict."""
