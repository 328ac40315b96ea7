"""Monte Carlo EM for a normal effect."""
