"""Regions of queue vectors, their shapes, and the loop that grows them, for any kind of model."""
