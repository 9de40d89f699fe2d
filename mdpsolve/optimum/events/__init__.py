"""An event model's optimum: solving for it, the result and its file."""
