"""Answers to queries, as plain JSON values. Nothing here changes any state."""
