"""Batteries that share no limit: each one's best answer to prices, and sweeps over many."""
