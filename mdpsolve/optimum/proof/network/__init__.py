"""The proofs of a network's bounds."""
