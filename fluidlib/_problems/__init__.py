"""The stationary law, a passage and a transient law, each on one mesh."""
