"""The kinds of response that a unit-level model takes, one to a file."""
