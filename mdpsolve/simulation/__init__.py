"""Simulating a policy with unlimited queues."""
