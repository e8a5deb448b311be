"""A path in, a DataFrame out, through established readers."""
