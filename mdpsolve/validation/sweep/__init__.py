"""Costs as one or two quantities of a network vary."""
