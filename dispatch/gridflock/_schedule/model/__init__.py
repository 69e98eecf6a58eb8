"""What the other packages share: the request, its validated task, steps and segments."""
