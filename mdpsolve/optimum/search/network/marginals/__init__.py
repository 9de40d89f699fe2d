"""Finding the tables of the lower bound from marginals, by a first-order method for its program."""
