"""LSTD on action values for a log in memory, with features that are learned from it."""
