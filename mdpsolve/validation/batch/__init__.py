"""Many independent tasks, run on workers and logged in a folder: what studies and sweeps share."""
