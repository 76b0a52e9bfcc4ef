"""Outcomes, segments and risk in the learned model, from episodes whose rewards and endings are drawn."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from gbe_agents.core.question import Question
from gbe_agents.inference.allowances import Reason, for_members
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.distributions import Risk, risk_of_sample
from gbe_agents.inference.groups import by_group, centred
from gbe_agents.inference.intervals import GROUPS
from gbe_agents.inference.solution import Solution
from gbe_agents.neural.log import EncodedLog
from gbe_agents.neural.model.fitting import FittedModel
from gbe_agents.neural.model.inputs import LoggedSteps
from gbe_agents.neural.model.rollouts import Roller
from gbe_agents.neural.model.simulator import MEMBERS
from gbe_agents.neural.session import Stream
from gbe_agents.neural.summary import Summary
from gbe_gym.data.sampling import sample_rows

EPISODES, FEWEST_EPISODES = 1500, 300  # for each member
WANTED_STEPS = 150_000  # where episodes are long, fewer are drawn
MOST_ROWS, NEIGHBOURS = 50_000, 50
PART = 2**16  # of the random streams, apart from those of the value


class _Steps(NamedTuple):
    """The drawn steps that count. `episodes` numbers the lanes of all members, and `inputs` end with the ending."""

    episodes: np.ndarray
    weights: np.ndarray
    rewards: np.ndarray
    inputs: np.ndarray


class DrawnEpisodes:
    """The networks give a step's mean reward. Its noise is that of a logged step with a like mean."""

    def __init__(self, model: FittedModel, roller: Roller, summary: Summary, question: Question) -> None:
        self.model = model
        self.summary = summary
        self.session = roller.session
        self.has_formula = roller.formula is not None
        self.rows = sample_rows(len(summary.data), MOST_ROWS)
        self.count = int(np.clip(WANTED_STEPS / summary.steps_that_count, FEWEST_EPISODES, EPISODES))
        self.places = np.arange(self.count) % len(summary.groups)  # of each lane, among the starts
        self.steps = self._drawn_steps(roller, question)

    def mean_of(self, outcome: np.ndarray) -> Estimate:
        """Return the expected sum of a column of the log."""
        return self._mean(self._sums(self._predicted(outcome)), np.arange(self.count))

    def within(self, segment: np.ndarray, outcome: np.ndarray | None) -> Solution:
        """Return the mean over the starts among some rows of the log."""
        lanes = np.flatnonzero(segment[self.summary.firsts][self.places])
        sums = self._sums(self.steps.rewards if outcome is None else self._predicted(outcome))
        if not len(lanes):
            return Solution(estimate=Estimate(value=float(sums.mean()), has_interval=False), effective_rows=0)
        return Solution(estimate=self._mean(sums, lanes), effective_rows=len(lanes))

    def risk(self, shares: Sequence[float]) -> Risk:
        rewards = self.steps.rewards if self.has_formula else self.steps.rewards + self._noise()
        returns = self._sums(rewards).ravel()
        groups = np.tile(self.summary.groups[self.places], MEMBERS)
        return risk_of_sample(returns, np.ones(len(returns)), groups, shares)

    def _drawn_steps(self, roller: Roller, question: Question) -> _Steps:
        model = self.model
        policy = question.policies[question.name]
        rng = self.session.rng(Stream.STARTS, PART)
        starts = model.encodings.encode_states(self.summary.starts)[self.places]
        lanes = model.simulator.start(starts, rng.random(self.count) >= model.noisy_share, np.arange(self.count))
        world, rollout = roller.started(model.simulator, lanes, policy, PART)
        weights = np.ones((MEMBERS, self.count))
        parts = []
        for step in rollout.run(roller.horizon or 2 * roller.steps_that_count(), f"Drawing episodes of {policy.name}"):
            ends = rng.random(weights.shape) < step.rewards.ending
            rewards = np.where(ends, step.rewards.last, step.rewards.onward).ravel()
            states = step.before.states.flatten(0, 1).cpu().numpy()
            inputs = np.column_stack([states, world.encoded(step.actions), ends.ravel()])
            alive = np.flatnonzero(weights)
            parts.append(_Steps(alive, weights.ravel()[alive], rewards[alive], inputs[alive]))
            weights = weights * ~ends * roller.discounts(step.after.states)
            if not weights.any():
                break
        return _Steps(*map(np.concatenate, zip(*parts, strict=True)))

    def _sums(self, paid: np.ndarray) -> np.ndarray:
        """Return each episode's discounted sum, shape (members, lanes)."""
        return np.bincount(self.steps.episodes, self.steps.weights * paid, MEMBERS * self.count).reshape(MEMBERS, -1)

    def _mean(self, sums: np.ndarray, lanes: np.ndarray) -> Estimate:
        groups = self.summary.groups[self.places[lanes]]
        by_lane = sums[:, lanes].mean(axis=0)
        parts = centred(by_group(groups, by_lane), by_group(groups, np.ones(len(lanes)))) / len(lanes)
        allowances = {Reason.MEMBERS: for_members(sums[:, lanes].mean(axis=1))}
        return Estimate(value=float(by_lane.mean()), contributions={GROUPS: parts}, allowances=allowances)

    def _predicted(self, outcome: np.ndarray) -> np.ndarray:
        """Return a column's value at each drawn step, from its state, its action and whether it ended."""
        from sklearn.ensemble import HistGradientBoostingRegressor

        data = self.summary.data
        encodings = self.model.encodings
        logged = [encodings.encode_states(data.observations), encodings.encode_actions(data.actions), data.terminated]
        trees = HistGradientBoostingRegressor(random_state=0).fit(
            np.column_stack(logged)[self.rows], outcome[self.rows]
        )
        return np.asarray(trees.predict(self.steps.inputs))

    def _noise(self) -> np.ndarray:
        """Return, for each drawn step, the error of a logged one that ended or went on alike, and has a like mean."""
        data = self.summary.data
        rng = self.session.rng(Stream.REWARD_ROWS, PART)
        noise = np.zeros(len(self.steps.rewards))
        for ends, predicted in zip((False, True), self._logged_means(), strict=True):
            logged = np.flatnonzero(data.terminated[self.rows] == ends)
            drawn = np.flatnonzero(self.steps.inputs[:, -1] == ends)
            if len(logged):
                order = logged[np.argsort(predicted[logged])]
                errors = np.pad(data.rewards[self.rows[order]] - predicted[order], NEIGHBOURS, "symmetric")
                nearest = np.searchsorted(predicted[order], self.steps.rewards[drawn])
                noise[drawn] = errors[nearest + rng.integers(2 * NEIGHBOURS, size=len(drawn))]
        return noise

    def _logged_means(self) -> list[np.ndarray]:
        """Return what the model pays for the sampled rows if they go on, and if they end."""
        model = self.model
        log = EncodedLog(self.summary.data, None, model.encodings)
        if not log.keeps(model.encodings):
            raise ValueError(
                "These data are too unlike the model's own log to give the noise of its rewards. Fit it anew."
            )
        steps = LoggedSteps(log, model.simulator.dynamics.inputs, self.session)
        with torch.no_grad():
            payment = model.simulator.outcomes.predict(*steps.batch(self.session.tensor(self.rows).expand(MEMBERS, -1)))
        return [part.mean(dim=0).cpu().numpy() for part in (payment.onward, payment.last)]
