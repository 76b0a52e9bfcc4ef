"""Outcomes, segments and risk in the learned model, from episodes whose rewards and endings are drawn."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from gbe_agents.core import segments
from gbe_agents.core.question import Question
from gbe_agents.inference.allowances import Allowance, Reason, for_members
from gbe_agents.inference.distributions import risk_of_sample
from gbe_agents.inference.estimate import Details, Estimate
from gbe_agents.inference.groups import by_group, centred
from gbe_agents.inference.intervals import GROUPS
from gbe_agents.neural.log import EncodedLog
from gbe_agents.neural.model.fitting import FittedModel
from gbe_agents.neural.model.inputs import LoggedSteps
from gbe_agents.neural.model.rollouts import Roller
from gbe_agents.neural.model.simulator import MEMBERS
from gbe_agents.neural.session import Stream, as_tensor
from gbe_agents.neural.summary import Summary
from gbe_gym.data.sampling import sample_rows
from gbe_gym.policies.base import Policy

EPISODES, FEWEST_STEPS = 1500, 150_000  # for each member; and fewer episodes where they are long, down to these steps
MOST_ROWS, NEIGHBOURS = 50_000, 50
PART = 2**16  # of the random streams, apart from those of the value


class Breakdown:
    """The networks give a step's mean reward. Its noise is that of a logged step with a like mean."""

    def __init__(self, model: FittedModel, roller: Roller, summary: Summary, question: Question) -> None:
        self.model, self.roller, self.summary, self.question = model, roller, summary, question
        self.rows = sample_rows(len(summary.data), MOST_ROWS)

    def of(self, policy: Policy, estimate: Estimate) -> Details:
        summary, shares = self.summary, self.question.quantiles
        count = int(np.clip(FEWEST_STEPS / summary.steps_that_count, 300, EPISODES))
        places = np.arange(count) % len(summary.groups)
        means, returns, *outcomes = self._episodes(policy, places)
        groups = summary.groups[places]
        doubt = math.hypot(*(one.size for one in estimate.allowances.values()))
        shift = estimate.value - means.mean()

        def mean_of(values: np.ndarray, lanes: np.ndarray, allowance: Allowance) -> Estimate:
            own = values[:, lanes].mean(axis=0)
            sizes = by_group(groups[lanes], np.ones(len(lanes)))
            parts = {GROUPS: centred(by_group(groups[lanes], own), sizes) / len(lanes)}
            allowances = {Reason.MEMBERS: for_members(values[:, lanes].mean(axis=1)), Reason.REPLAY: allowance}
            return Estimate(value=float(own.mean()), contributions=parts, allowances=allowances)

        relative = doubt / (estimate.size or 1)
        found = Details()
        for name, values in zip(self.question.outcomes, outcomes, strict=True):
            found.outcomes[name] = mean_of(values, np.arange(count), Allowance(own=relative * np.abs(values).mean()))
        if self.question.by is not None:
            labels, codes = segments.segments_of(
                segments.kept(summary.data, "by", self.question.by)[summary.all_firsts]
            )
            own = codes[np.searchsorted(summary.all_firsts, summary.firsts)][places]
            for code, label in enumerate(labels):
                lanes = np.flatnonzero(own == code)
                found.sizes[label] = int((codes == code).sum())
                unknown = replace(estimate, has_interval=False)
                found.segments[label] = (
                    mean_of(means + shift, lanes, Allowance(np.array([doubt]))) if len(lanes) else unknown
                )
            thin = np.minimum(np.bincount(own, minlength=len(labels)), np.bincount(codes)) < segments.FEWEST_EPISODES
            found = replace(found, thin=tuple(label for label, is_thin in zip(labels, thin, strict=True) if is_thin))
        if shares:
            risk = risk_of_sample(returns.ravel(), np.ones(returns.size), np.tile(groups, MEMBERS), shares)
            allowance = {Reason.REPLAY: Allowance(own=math.hypot(doubt, shift))}
            for into, part in zip((found.quantiles, found.worst), risk, strict=True):
                into |= {share: one.allowing(allowance) for share, one in part.items()}
        return found

    def _episodes(self, policy: Policy, places: np.ndarray) -> np.ndarray:
        """The sums of the mean rewards, of the drawn ones, and of each outcome: shape (2 + outcomes, members,
        lanes)."""
        model, roller, count = self.model, self.roller, len(places)
        simulator, rng = model.simulator, roller.session.rng(Stream.ROLLOUT_NOISE, PART)
        starts = model.encodings.encode_states(self.summary.starts)[places]
        lanes = simulator.start(starts, rng.random(count) >= model.noisy_share, np.arange(count))
        actor = policy.start_episodes(roller.session.rng(Stream.ROLLOUT_ACTIONS, PART))
        sums = np.zeros((2 + len(self._trees), MEMBERS, count))
        weights = np.ones((MEMBERS, count))
        for _ in range(roller.horizon or 2 * roller.steps_that_count()):
            before, (actions, taken) = lanes.states, roller.actions(actor, lanes)
            lanes, payment = simulator.step(lanes, as_tensor(actions, simulator.device), rng)
            onward, last, chance = (part.cpu().numpy() for part in payment)
            ends = rng.random(weights.shape) < chance
            paid = np.where(ends, last, onward)
            inputs = np.concatenate([before.cpu().numpy(), actions, ends[..., None]], axis=2)
            paid = paid if roller.formula is None else roller.paid(before, taken, lanes.states)
            outcomes = [tree.predict(inputs.reshape(ends.size, -1)).reshape(ends.shape) for tree in self._trees]
            sums += weights * np.array(
                [
                    paid,
                    paid + self._noise(paid, ends, rng) if self.question.quantiles and roller.formula is None else paid,
                    *outcomes,
                ]
            )
            weights = weights * ~ends * roller.discounts(lanes.states)
            if not weights.any():
                break
        return sums

    @cached_property
    def _trees(self) -> list[Any]:
        """For each outcome, from a step's state, its action and whether it ended."""
        from sklearn.ensemble import HistGradientBoostingRegressor

        data, encodings = self.summary.data, self.model.encodings
        parts = [encodings.encode_states(data.observations), encodings.encode_actions(data.actions), data.terminated]
        inputs = np.column_stack(parts)[self.rows]
        columns = [segments.kept(self.summary.data, "outcomes", name)[self.rows] for name in self.question.outcomes]
        return [
            HistGradientBoostingRegressor(random_state=0).fit(inputs[~np.isnan(one)], one[~np.isnan(one)])
            for one in columns
        ]

    @cached_property
    def _residuals(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Of the logged steps that went on, and of those that ended: the predicted rewards in order, and the errors."""
        model, data = self.model, self.summary.data
        log, session = EncodedLog(data, None, model.encodings), self.roller.session
        if not log.keeps(model.encodings):
            raise ValueError(
                "These data are too unlike the model's own log to give the noise of its rewards. Fit it anew."
            )
        steps = LoggedSteps(log, model.simulator.dynamics.inputs, session)
        with torch.no_grad():
            payment = model.simulator.outcomes.predict(*steps.batch(session.tensor(self.rows).expand(MEMBERS, -1)))
        onward, last = (part.mean(dim=0).cpu().numpy() for part in payment[:2])
        ended = data.terminated[self.rows]
        found = []
        for predicted, rows in ((onward, ~ended), (last, ended)):
            order = np.flatnonzero(rows)[np.argsort(predicted[rows])]
            found.append((predicted[order], (data.rewards[self.rows] - predicted)[order]))
        return found

    def _noise(self, paid: np.ndarray, ends: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        noise = np.zeros(paid.shape)
        for (predicted, errors), lanes in zip(self._residuals, (~ends, ends), strict=True):
            if len(errors):
                near = np.searchsorted(predicted, paid[lanes]) + rng.integers(-NEIGHBOURS, NEIGHBOURS, lanes.sum())
                noise[lanes] = np.pad(errors, NEIGHBOURS, "symmetric")[near + NEIGHBOURS]
        return noise
