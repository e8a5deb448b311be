"""The models that users declare, and how each is applied to its data."""
