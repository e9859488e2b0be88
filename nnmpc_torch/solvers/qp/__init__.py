"""The QP of one linearisation: a Riccati recursion, and the methods that find its active rows."""
