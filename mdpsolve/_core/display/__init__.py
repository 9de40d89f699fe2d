"""Figures and results, as people read them."""
