"""Shapes the steps of a plan so that real cars and contactors can follow them."""
