"""A production line from its tables: `line.py` puts together what the other files read."""
