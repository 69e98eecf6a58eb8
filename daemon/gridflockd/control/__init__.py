"""The controller: decides what every device should do. Time is injected; there is no I/O."""
