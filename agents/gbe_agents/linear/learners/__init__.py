"""The methods that turn traces into weights: LSTD and gradient TD."""
