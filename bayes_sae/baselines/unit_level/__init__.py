"""The EBLUP, the EBP and their weighted kin."""
