"""A policy's cost on a network, from its Markov chain."""
