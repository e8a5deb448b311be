"""What is estimated for a domain: totals, means, poverty measures and quantiles."""
