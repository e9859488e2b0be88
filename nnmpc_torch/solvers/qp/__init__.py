"""The QP of one linearisation: a Riccati recursion, and a dual active-set method."""
