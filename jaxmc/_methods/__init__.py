"""The methods, one to a file. The packages beside them hold their parts."""
