"""What moves a target, its design and the estimate, in the time of a solve."""
