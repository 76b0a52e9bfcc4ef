"""What both neural methods take from the data for a question: the starts, the discounts and the warnings."""

from dataclasses import replace

import numpy as np

from gbe_agents.checks.tally import Tally
from gbe_agents.core.question import Question
from gbe_agents.inference.groups import Grouping, by_group, centred, hashed, positions_of
from gbe_agents.inference.intervals import GROUPS
from gbe_agents.inference.solution import Solution
from gbe_agents.neural.resampling import equally_weighted, for_the_design, rows_by_weight
from gbe_agents.td.completion import discounts_of
from gbe_agents.td.tally import data_warnings
from gbe_gym.data import batches
from gbe_gym.data.episodes import boundaries
from gbe_gym.data.sampling import sample_of
from gbe_gym.data.transitions import Transitions, with_columns

FEWEST_STEPS, STEPS_PER_INPUT = 1000, 100
MOST_STARTS = 4096


class Summary:
    """`data` are the rows to fit to, and `starts` are in a random order.

    `sampled` says that they stand for others, so that they have noise.
    """

    def __init__(
        self,
        data: Transitions,
        question: Question,
        inputs: int,
        rng: np.random.Generator,
        fitted_steps: int | None = None,
    ) -> None:
        """The networks have so many `inputs`. If they were fitted earlier, it was on `fitted_steps` rows."""
        positions = positions_of(data)
        self.grouping = Grouping(len(data), int(np.count_nonzero(positions.steps == 0)))
        groups = self.grouping.groups(data, positions)[rows_by_weight(data)]
        self.design = for_the_design(data, discounts_of(data, question), question.horizon)
        data = equally_weighted(data)
        self.data, self.horizon, self.discounts = data, question.horizon, discounts_of(data, question)
        tally = Tally(self.horizon).add(with_columns(data, target_probs=None), self.discounts)
        self.statistics = tally.statistics
        needed = steps_needed(inputs)
        if fitted_steps is not None and fitted_steps >= needed:
            needed = 0
        what = f"a network with {inputs} inputs"
        self.findings = data_warnings.about_the_log(tally.statistics, tally.checks, question, needed, what)
        observations = data.observations
        rows = np.flatnonzero(boundaries(data, None).starts)
        self.sampled = isinstance(question.start, str)
        self.over_episodes = question.is_about_episode_starts and len(rows) > 0
        if not self.sampled:
            seen = sample_of(observations, MOST_STARTS)
            observations = batches.conform(question.start, observations)
            rows = np.arange(batches.length(observations))
            self.findings += data_warnings.about_the_start(observations, seen)
            self.sampled = len(rows) > MOST_STARTS
            groups = hashed(rows)
        elif not self.over_episodes:
            rows = np.arange(len(data))
        self.all_firsts, self.firsts = rows, rng.permutation(rows)[:MOST_STARTS]
        rows = self.firsts
        self.starts = batches.take(observations, rows)
        self.groups = groups[rows]

    @property
    def steps_that_count(self) -> float:
        discount = self.statistics.limits.max_discount
        return min(self.horizon or np.inf, 1 / (1 - discount) if discount < 1 else np.inf)

    def contributions(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """To the mean of `values`, one for each draw as the draws go round the starts.

        The draws of one sampled start count in its group, so that its noise shows.
        """
        count = batches.length(self.starts)
        laps, places = np.divmod(np.arange(len(values)), count)
        by_start = (self.sampled and len(set(self.groups)) > 1) or len(values) < 2 * count
        groups = self.groups[places] if by_start else hashed(laps)
        return {GROUPS: centred(by_group(groups, values), by_group(groups, np.ones(len(values)))) / len(values)}

    def completed(self, solution: Solution) -> Solution:
        """Return a method's own solution, with what the data add to it."""
        limits = self.statistics.limits
        baselines = self.statistics.baselines(sampling=False) if self.over_episodes else {}
        solution = solution.revised(
            possible=limits.possible(self.horizon), size=max(solution.estimate.size, limits.least_size)
        )
        solution = solution.showing(steps=self.grouping.steps, episodes=self.grouping.episodes, baselines=baselines)
        return replace(solution, findings=self.findings).finding(*solution.findings).allowing(self.design)


def steps_needed(inputs: int) -> int:
    return max(FEWEST_STEPS, STEPS_PER_INPUT * min(inputs, 100))
