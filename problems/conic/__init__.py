"""Programs with cones or shared variables."""
