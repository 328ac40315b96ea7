"""The partially linear single-index panel model."""
