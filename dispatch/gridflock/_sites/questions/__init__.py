"""What else a fleet with lines, bills or batteries could do, with nobody worse off."""
