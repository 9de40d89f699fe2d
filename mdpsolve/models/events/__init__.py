"""Users' own continuous-time models."""
