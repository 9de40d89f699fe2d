"""A network's optimum: solving for it, the result and its file."""
