"""Standing between a station and the back end that bills for it."""
