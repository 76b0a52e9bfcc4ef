"""What both packages stand on: transitions, batches, episode boundaries, checks, and calls to a user's policy."""
