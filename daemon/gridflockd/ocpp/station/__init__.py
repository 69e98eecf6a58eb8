"""One station's conversation. Nothing here does I/O or reads a clock."""
