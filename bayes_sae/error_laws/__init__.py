"""The distributions of the errors of a continuous response, one to a file."""
