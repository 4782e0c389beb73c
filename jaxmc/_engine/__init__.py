"""Runs many copies of a chain side by side: random streams, lanes and devices."""
