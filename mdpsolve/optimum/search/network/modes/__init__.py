"""Growing a visit sequence into a `Controller`, by policy iteration on its modes."""
