"""A controller's default tuning, for a model whose state is past data."""
