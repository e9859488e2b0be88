"""Find the config files, check their keys, and turn their values into library objects."""
