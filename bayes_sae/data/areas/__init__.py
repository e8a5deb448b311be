"""Tables of direct estimates, for the area-level models."""
