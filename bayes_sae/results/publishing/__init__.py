"""From estimates to the tables that an office publishes."""
