"""The geometry of the cones that tie several rows together. Nothing here knows of blocks or of the solver."""
