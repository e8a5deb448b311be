"""What follows from the sampling design: variances, replicates and the model of the weights."""
