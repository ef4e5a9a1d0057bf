"""The search that keeps a step as stages, for models too large for a table. It loads Numba."""
