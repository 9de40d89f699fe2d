"""A network's optimal cost, between proven bounds."""
