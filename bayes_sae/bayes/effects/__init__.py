"""What a model may add to its regression, one kind to a file."""
