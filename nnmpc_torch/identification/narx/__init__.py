"""NARX models, whose state is a log's past samples. They are fitted to their free-run error."""
