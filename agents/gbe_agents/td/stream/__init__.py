"""What the linear methods share: feeding a run, merging its shards, and reading an estimate off it."""
