"""A finite MDP, the names of its states, its chains and derived models, and its solution."""
