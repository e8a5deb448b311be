"""The sample, its design and its population."""
