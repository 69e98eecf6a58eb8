"""What the fleet can offer to a market, and following what was sold."""
