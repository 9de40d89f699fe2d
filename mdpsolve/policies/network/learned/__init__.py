"""The policies that `recommend` learns: plans with exact values, fitted values, and an index."""
