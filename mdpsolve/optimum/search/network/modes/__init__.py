"""Growing a polling table into a `Controller`, by policy iteration on its modes."""
