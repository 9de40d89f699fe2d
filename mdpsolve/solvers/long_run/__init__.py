"""Algorithms for the discounted criterion, and for an average that is the same in every state."""
