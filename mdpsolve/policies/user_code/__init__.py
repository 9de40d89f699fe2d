"""Running a user's function: asking it, checking that it is consistent, and compiling it."""
