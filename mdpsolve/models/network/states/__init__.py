"""Finite sets of a network's states, as sparse matrices and as a matrix-free operator."""
