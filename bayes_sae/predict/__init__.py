"""From parameter draws and population units to indicator draws, on arrays alone."""
