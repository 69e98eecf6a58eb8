"""Plans batteries together with the cars, and lets cars lean only on a confirmed discharge."""
