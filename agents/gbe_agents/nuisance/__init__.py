"""Models that every method may need, and that nobody asks about: of the behavior, and of missing rewards."""
