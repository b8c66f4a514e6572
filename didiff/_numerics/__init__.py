"""What all the other packages compute with: thresholds, control flow, reductions and small dense kernels."""
