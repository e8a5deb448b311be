"""How observed values depend on a regression, one kind of response to a file."""
