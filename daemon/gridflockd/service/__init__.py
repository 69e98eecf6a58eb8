"""The running daemon: the clocks, tasks and threads around the pure controller."""
