"""Finding the proofs of a network's bounds."""
