"""The policies that `recommend` learns: plans with exact potentials, fitted values, and an index."""
