"""What a model's `transitions` show of the parts of its chain that a run has not seen."""
