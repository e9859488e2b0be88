"""Checks of what users pass, boxes and polytopes, files, and guards on settings."""
