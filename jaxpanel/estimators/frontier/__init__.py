"""The panel stochastic frontier."""
