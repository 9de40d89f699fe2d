"""Optimal costs and the costs of policies: where models and policies meet solvers."""
