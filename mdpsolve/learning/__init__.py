"""Learning a policy for one network, and reporting how good it is."""
