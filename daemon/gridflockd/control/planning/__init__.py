"""Decides when to plan whom, calls `gridflock`, and adopts the result."""
