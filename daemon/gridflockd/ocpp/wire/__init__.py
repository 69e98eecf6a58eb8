"""Frames and payloads: read leniently, written strictly, the same for both versions."""
