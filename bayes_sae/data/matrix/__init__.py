"""A formula applied to a survey: arrays for the sample and for the units to be predicted."""
