"""An MDP as other toolboxes' arrays, and in files."""
