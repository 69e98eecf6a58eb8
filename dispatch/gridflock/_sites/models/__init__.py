"""Models of one group on its cells, and what turns their answers into powers."""
