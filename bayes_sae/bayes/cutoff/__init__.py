"""How the units below a cut-off may depart from the model."""
