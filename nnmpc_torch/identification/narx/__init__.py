"""Models whose state is a log's past samples, fitted to their free-run error."""
