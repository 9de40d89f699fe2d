"""Finding the proofs of an event model's bounds."""
