"""Values that are linear in features: LSTD and gradient TD, learned from a stream."""
