"""What it says about a unit or a domain that it was selected, or was not."""
