"""Block elimination onto the coupling rows: factor once, solve often."""
