"""An MDP as other toolboxes' arrays, as lists of outcomes, and in tables and files."""
