"""Compiled loops. They allocate nothing and hold no GIL; each workspace is made once."""
