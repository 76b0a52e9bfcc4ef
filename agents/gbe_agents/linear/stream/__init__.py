"""The state of an evaluation under way: feeding it, merging shards of it, and saving it."""
