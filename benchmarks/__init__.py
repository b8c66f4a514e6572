"""Measurements of didiff, with the problems and independent references that the tests share."""
