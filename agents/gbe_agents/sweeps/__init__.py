"""Many settings on the same runs, and the study of their errors."""
