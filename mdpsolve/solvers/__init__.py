"""Finite MDPs and their algorithms. Nothing here knows about queues."""
