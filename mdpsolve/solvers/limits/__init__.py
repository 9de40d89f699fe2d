"""Optimising within limits on further costs, by mixing the policies that the other solvers find."""
