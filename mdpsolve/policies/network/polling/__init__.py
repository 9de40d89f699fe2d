"""Exhaustive polling, and its Lyapunov function."""
