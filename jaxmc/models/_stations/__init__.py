"""Networks of queues with general clocks."""
