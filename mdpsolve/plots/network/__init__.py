"""Pictures of a network and its policies."""
