"""Takes in registrations, readings and signals, and notes whom they affect."""
