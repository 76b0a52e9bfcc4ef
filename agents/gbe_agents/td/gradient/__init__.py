"""Gradient TD: its updates, its step sizes, and its test of convergence."""
