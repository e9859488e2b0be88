"""From a plant or a log to a trained `Model`. The commands are its public face."""
