"""Queueing models, and how they become MDPs."""
