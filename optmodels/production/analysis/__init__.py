"""What follows from estimated productivity."""
