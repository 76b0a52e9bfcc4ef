"""Many predictions from one stream, and many settings on the same runs."""
