"""What the next survey would give, for each cut-off and sample size."""
