"""Discrete states: LSTD with one feature for each state and action, solved from counts."""
