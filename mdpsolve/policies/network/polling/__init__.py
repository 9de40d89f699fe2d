"""Exhaustive polling, and its potential."""
