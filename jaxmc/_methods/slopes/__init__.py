"""What lets a method be differentiated."""
