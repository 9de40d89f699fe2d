"""The proofs of an event model's bounds. Read them beside docs/event-proofs.md."""
