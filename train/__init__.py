"""Pipelines that learn through the controller. Copy one, and put in your own plant."""
