"""Speed and memory against tuned peers. Run `python -m benchmarks`."""
