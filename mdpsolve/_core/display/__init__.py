"""Figures, lists, results and warnings, as people read them."""
