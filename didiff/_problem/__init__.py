"""What users write down: blocks, the problem, and the graph that ties the blocks together."""
