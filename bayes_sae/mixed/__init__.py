"""Linear mixed models by REML or ML, and their parametric bootstrap."""
