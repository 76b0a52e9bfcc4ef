"""How far to trust an estimate: the choice of bound, intervals, baselines and warnings."""
