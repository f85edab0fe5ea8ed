"""What a model means: expressions, arrows, events and their values. Every analysis reads these."""
