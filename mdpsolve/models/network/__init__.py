"""A network as its user describes it, and its files."""
