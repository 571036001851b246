"""The generator and its kernels."""
