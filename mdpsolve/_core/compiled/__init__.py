"""Numba: settings, the kernel cache, packs of floats and threads."""
