"""A fit: its draws, its checks and its saved form."""
