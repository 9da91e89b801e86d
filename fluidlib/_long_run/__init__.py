"""The stationary law, and what follows from it."""
