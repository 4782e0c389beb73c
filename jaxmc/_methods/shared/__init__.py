"""What several methods use: rewards, the averaging job, sizes and failures."""
