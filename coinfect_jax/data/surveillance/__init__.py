"""Tables, dates and periods. This part knows nothing of models or JAX."""
