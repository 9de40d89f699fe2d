"""The network, a polling system with setups: its description, files, dynamics and states."""
