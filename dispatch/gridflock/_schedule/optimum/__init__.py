"""The flow network over intervals of time, its exact optimum, and the bound that proves it."""
