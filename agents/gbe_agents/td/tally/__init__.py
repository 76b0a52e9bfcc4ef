"""What one pass over the rows adds up besides the weights, and the warnings that follow from those sums."""
