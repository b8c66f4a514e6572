"""Smooth nonlinear programs."""
