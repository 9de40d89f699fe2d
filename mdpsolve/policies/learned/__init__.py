"""The policy that `recommend` learns: plans with exact potentials, and fitted values."""
