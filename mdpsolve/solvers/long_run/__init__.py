"""The long-run average and discounted criteria: a file for each algorithm."""
