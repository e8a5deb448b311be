"""Priors: the defaults, the rules for users' own, and what each is a prior of."""
