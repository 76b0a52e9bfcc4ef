"""From transitions to the per-step numbers and feature rows that traces and methods work on."""
