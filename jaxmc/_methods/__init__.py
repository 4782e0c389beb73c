"""The estimators, one to a file, and the few pieces they share."""
