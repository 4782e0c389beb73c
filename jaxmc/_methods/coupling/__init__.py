"""The parts of `sandwich` and `perfect_sample`."""
