"""The Bellman operator of a model that holds stages. Importing its modules loads Numba."""
