"""Terminal sets, and the check of their invariance."""
