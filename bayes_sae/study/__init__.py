"""Generated populations, sampling designs and repeated-sampling studies."""
