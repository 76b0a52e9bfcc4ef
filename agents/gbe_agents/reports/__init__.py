"""What every method hands to the user: the report, checks on the log, baselines, plots and TensorBoard."""
