"""From a value to a decision: other outcomes, segments, risk, and hidden confounding."""
