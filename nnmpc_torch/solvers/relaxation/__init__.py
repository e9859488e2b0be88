"""The convex relaxations lr and elr, solved by an interior-point method."""
