"""Run a fit with Lightning, so that it can be stopped, resumed and found in the cache."""
