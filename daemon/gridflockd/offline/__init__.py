"""Planning a whole log at once, with every session known."""
