"""Pictures of an event model and its policies."""
