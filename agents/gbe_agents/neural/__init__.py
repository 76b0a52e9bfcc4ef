"""Estimates from neural networks. `methods` can be imported without torch; the other modules need it."""
