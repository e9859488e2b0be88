"""The same controllers, built with other tools and tuned for speed."""
