"""Sets of states, their structure as a graph, and linear algebra on them."""
