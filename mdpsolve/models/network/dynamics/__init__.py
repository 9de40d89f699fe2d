"""A network's rates, moves and costs: the one description that every consumer reads."""
