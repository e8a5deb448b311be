"""Direct, calibration and regression estimators."""
