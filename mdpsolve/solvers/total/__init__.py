"""The expected total cost until a goal is reached."""
