"""Finding the tables of a proof. A fault here can make a bound weak, and no more."""
