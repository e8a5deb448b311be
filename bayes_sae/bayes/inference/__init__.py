"""From a response, its effects and a selection to draws of the posterior."""
