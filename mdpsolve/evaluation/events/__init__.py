"""What a policy costs in an event model."""
