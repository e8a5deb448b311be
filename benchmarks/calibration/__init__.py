"""The calibration matrix: every estimator, design, population form and pair of options."""
