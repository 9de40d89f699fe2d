"""The Bellman operator: its interface, and its form for a sparse MDP."""
