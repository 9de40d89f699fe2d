"""A finite MDP, its chains, its structure and its solution."""
