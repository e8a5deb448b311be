"""Scales on which a response is modelled, one to a file."""
