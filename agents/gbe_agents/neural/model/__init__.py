"""`ModelBased`: a learned model of the environment, in which candidates are rolled out.

How it keeps rollouts believable:

- The network is a gated residual one, which grows no faster than linearly outside the data. A rollout may leave the
  logged range of a coordinate by that range's width, and no more, so it stays finite. Where logged values pile up
  at an edge of the range, as a clipped speed does, rollouts stop there too.
- What a rollout earns once it is a whole width outside is not believed, and the interval widens by the difference.
  In a task whose episodes end at thresholds, the rollout is taken to have ended there. In any other, it gets the
  return of the models that stayed.
- A short trial decides whether the model also reads the last two or four steps, as it must under a delay or a noisy
  sensor. The report has a note if it does.
- Where thresholds on the observation explain nearly every termination, as when a robot falls, they replace the
  network for endings. Coordinates with few values, such as a leg's contact, are drawn as labels. One that no logged
  step moves, such as a goal, stays as it starts.
- Some tasks end once the state has kept nearly still for a set time, as a lander's does. If five endings show such
  a timer, of 8 to 128 steps, the model keeps it as a rule. A noisy logger seldom earns that ending, and a candidate
  often does.
- A model whose mean lies far from the other two's is moved in, to twice their gap or 5% of the values' size. So it
  still counts, but decides neither the value nor the width.
- Each start is rolled out both with all of the model's noise, and with only the part that the three models agree is
  the system's own. The first counts for 75%, or for 30% in a task with terminations, where false noise causes false
  falls.
- Errors add up along a rollout, so a horizon past 250 steps gets up to 3.5 times the updates.
- With several cores, the networks are fitted side by side, and so are the candidates' rollouts.
"""
