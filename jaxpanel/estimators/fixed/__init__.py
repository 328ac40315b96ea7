"""Fixed effects by maximum likelihood, with unit trends and bias corrections."""
