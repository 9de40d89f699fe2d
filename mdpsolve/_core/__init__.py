"""Errors, budgets, files and Numba helpers. Nothing here knows about MDPs."""
