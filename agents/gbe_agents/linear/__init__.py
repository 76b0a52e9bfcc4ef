"""The linear methods of `td/` as `evaluate` runs them: over shards and clusters, and with a second pass."""
