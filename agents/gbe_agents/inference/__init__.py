"""From what each group of episodes contributed to a value, to its interval and its comparisons."""
