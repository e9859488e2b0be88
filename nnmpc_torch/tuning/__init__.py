"""Choose a controller's tuning for a model with lags, and try it on wrong copies of the model."""
