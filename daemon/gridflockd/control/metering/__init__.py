"""Main meters, and what each connection has drawn, paid and peaked at."""
