"""Finding the marginals' lower bound, by a first-order method for its approximate linear program."""
