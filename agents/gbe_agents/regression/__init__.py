"""Least squares on features that are learned from a log, and boosted trees for what those miss."""
