"""What a model means: the rules at each level, and where its paths can go."""
