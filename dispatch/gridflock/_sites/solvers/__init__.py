"""Solvers of sparse programmes in stages. They know nothing of sites."""
