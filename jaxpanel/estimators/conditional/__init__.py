"""Maximum likelihood given a sufficient statistic for the unit effects."""
