"""An event model's simulated events, and what they measure."""
