"""The learned model of a plant: what no action moves is replayed from the log, and only the rest is predicted."""
