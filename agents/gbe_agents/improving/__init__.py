"""From judging a policy to finding a better one."""
