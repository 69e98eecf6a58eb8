"""Sessions, prices, demand and carbon from files as people have them."""
