"""`explore`: a local page on which a model follows its sliders."""
