"""Random effects with coefficients that are curves in an index."""
