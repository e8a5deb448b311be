"""What to ask of a survey before any model is fitted."""
