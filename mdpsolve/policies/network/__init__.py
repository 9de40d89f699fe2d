"""Decision rules for a network."""
