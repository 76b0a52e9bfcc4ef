"""What is asked after the mean: other outcomes, segments, risk, and hidden confounding."""
