"""From what each group of episodes contributed to a value, to its interval and its comparisons.

The allowances, each with whose it is, its kind and its size:

- `unseen`: All: Derived: The chance of reaching what the log never shows, times the range of what could follow.
- `rare outcomes`: Counts, corrections, the model: Derived: Noise that a few heavy rows happened not to show, by the
  pooled variance. If all rollouts earn the same, endings that so few could have missed.
- `correction`: Usable weights: Derived: The gap to the weighted estimate, by which the interval is moved.
- `higher bounds`: LSTD, corrections: Derived: How far higher trace bounds move the value, with the noise in that.
- `steps`: Quantiles: Derived: The jump from one return to the next, and the grid that returns are summed on.
- `step noise`: Agents: Derived for counts: The noise of one pass. For a gradient method, 1.2 deviations of its last
  stages' values.
- `clusters and weights`: Networks: Derived: What they add to the noise of the logged returns.
- `misfit`: Tables: By experiment: What the features miss of the behavior's value, what was left of the correction,
  and part of what the trees changed.
- `trace bounds`: LSTD: By experiment: 0.75 times the distance that the bounds move the value function, since exact
  features give one answer at every bound.
- `misfit`: Plants: By experiment: A share of the lift.
- `structures`: Plants: Derived: The span of the structures that predict about as well.
- `logged returns`: Counts, LSTD, FQE: Derived: How far the fit, solved for the behavior, surely misses them.
- `members`: Networks: By experiment: 2.5 deviations among the three fits, after a stray one of the model's is moved
  in.
- `not settled`: FQE, gradient methods: By experiment: How far the value was still moving.
- `model noise`: The model: By experiment: 0.75 times the gap between rollouts with all of its noise and those with
  less.
- `replay`: The model: By experiment: The error and the bias in the rewards of held-out episodes. Each counts up to
  5% for a settled fit, and the bias in full beyond what chance can cause.
- `rare events`: The model: By experiment: Twice the scatter of one start's returns among the members, or 0.3 of the
  values' size times the share of the steps that endings take away. It counts in full from 500 steps.
- `runaways`: The model: Derived: How far the value would move if the rollouts that ran away were believed.
- `outside the data`: Networks: By experiment: For the model, 0.3 times the share of the path that leaves the data,
  growing as the root of the steps beyond 100. For FQE, the share of its actions that do, beyond 5%.
- `network`: FQE: By experiment: 12% of the values' size, growing as the root of the steps beyond 100. Half cancels
  in a difference.
"""
