"""Diagnostics, each handed what it examines."""
