"""A network's simulated steps, and what they measure."""
