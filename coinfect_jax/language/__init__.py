"""All that a model file can say, and how that is lowered into the core."""
