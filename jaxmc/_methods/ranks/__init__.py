"""The parts of `quantile`."""
