"""One file per method, over the compiled kernels."""
