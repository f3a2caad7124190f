"""Node graphs, traced into the kernels."""
