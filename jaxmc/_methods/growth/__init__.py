"""Growing a run, round by round, until it is precise enough or its budget is spent."""
