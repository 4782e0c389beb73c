"""Model contracts, results and argument checks."""
