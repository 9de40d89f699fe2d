"""Networks and state spaces, as sparse matrices and as matrix-free operators."""
