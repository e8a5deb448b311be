"""Plain arrays that every layer shares."""
