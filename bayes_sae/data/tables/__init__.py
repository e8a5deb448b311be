"""Read and match the columns of a user's tables."""
