"""The exact solver: aggregate table, decomposition into levels, and Lemma 1."""
