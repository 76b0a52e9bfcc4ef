"""The method for tables: LSTD on action values, with features that are learned from the log."""
