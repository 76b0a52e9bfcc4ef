"""Saved agents: a zip archive of `agent.json` and NumPy arrays, with no pickle."""
