"""Coupled quadratic programs."""
