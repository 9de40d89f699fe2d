"""Decision rules for a network, behind one interface."""
