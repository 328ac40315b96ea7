"""Empirical likelihood on any moment conditions."""
