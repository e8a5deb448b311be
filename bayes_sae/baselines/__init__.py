"""Frequentist estimators."""
