"""Maximum likelihood that ignores the unit effects."""
