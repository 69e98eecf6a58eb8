"""What the caller asked for, validated, and the groups of devices that need a model."""
