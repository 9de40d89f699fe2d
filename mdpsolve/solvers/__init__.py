"""The algorithms for a finite MDP, by criterion. Nothing here knows about queues."""
