"""Errors and counts. These figures do not depend on the clock, and run side by side."""
