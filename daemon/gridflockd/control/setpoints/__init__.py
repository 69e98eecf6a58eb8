"""Turns plans into setpoints that are safe beside all those already published."""
