"""`FQE`: fit a critic to the generalized Bellman targets, compute those again, and so on."""

import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from gbe_agents.checks.verdict import FEWEST_TO_TEST
from gbe_agents.inference.evidence import SETTLED, Verdict
from gbe_agents.neural.critic.network import MEMBERS, Critic
from gbe_agents.neural.critic.ratios import Ratios, RatioSource
from gbe_agents.neural.critic.returns import Carries
from gbe_agents.neural.log import EncodedLog
from gbe_agents.neural.method import CUT_SHORT
from gbe_agents.neural.optimizer import Soap, schedule
from gbe_agents.neural.session import Session, Stream
from gbe_agents.neural.summary import Summary
from gbe_agents.td.traces.rules import Auto, Bounded, Rule
from gbe_agents.td.traces.steps import constant_steps
from gbe_agents.td.traces.tracing import DivergenceError
from gbe_gym.data import batches
from gbe_gym.data.sampling import folds

UPDATES, FULL_SIZE, FEWEST_UPDATES = 6000, 100_000, 1200  # on a log of that many steps or more
ROUNDS, BATCH, RATE, DECAY = 120, 256, 3e-3, 0.01
SEGMENT, SEGMENTS = 128, 96  # rows whose targets are computed in one round
BOUND, KERNEL_BOUND = 25, 10
MOST_DRIFT = 0.08  # of the values' size, over the last third of the rounds
MOST_UNREACHED = 0.05  # of the weight of the rewards, that the rounds have not carried back to the start
WILDEST = 1e6  # of a target, in units of the critic's scale
DIVERGED = "FQE diverged. Keep the trace bounded, as it is by default, or use ModelBased()."


def usual_updates(log: EncodedLog) -> int:
    return max(int(UPDATES * min(len(log) / FULL_SIZE, 1) ** 0.5), FEWEST_UPDATES)


class Fitting:
    """One critic's fit. After `run`, `values` are those of the starts, with shape (members, starts)."""

    def __init__(
        self, critic: Critic, log: EncodedLog, ratios: Ratios, summary: Summary, rule: Rule | None, session: Session
    ) -> None:
        if rule is None or isinstance(rule, Auto):
            rule = Bounded(KERNEL_BOUND if ratios.source is RatioSource.KERNEL else BOUND)
        self.critic, self.log, self.ratios, self.summary = critic, log, ratios, summary
        self.rule, self.session, self.rng = rule, session, session.rng(Stream.CRITIC_ROWS)
        self.carries = Carries.of(rule, constant_steps(ratios.data, summary.discounts, ratios.values))
        self.discounts = summary.discounts * ~log.data.terminated
        self.possible = summary.statistics.limits.possible(critic.horizon)
        # A Bayesian bootstrap over stretches of rows, so that the members' spread reflects the data's noise.
        stretches = np.arange(len(log)) // min(SEGMENT, len(log) // 200 + 1)
        self.row_weights = self.rng.exponential(size=(MEMBERS, stretches[-1] + 1))[:, stretches]
        self.is_cross_fitted = ratios.source is RatioSource.LOGGED and summary.statistics.starts >= FEWEST_TO_TEST
        if self.is_cross_fitted:
            episodes = np.cumsum(log.boundaries.starts) - 1
            self.row_weights[folds(episodes, MEMBERS), np.arange(len(log))] = 0
        self.next_probs = np.full((len(log), critic.heads), np.nan, np.float32)
        self.reach = 1.0  # how many steps a target looks ahead
        self.looked = 0.0  # the same, summed over the rounds

    def run(self, updates: int, name: str) -> None:
        rounds = list(self._rounds(updates, name))
        third = max(len(rounds) // 3, 1)
        self.values = np.mean(rounds[-max(third // 4, 1) :], axis=0)
        self.drift = float(self.values.mean() - np.mean(rounds[-third - third // 4 :][: max(third // 2, 1)]))
        self.size = max(float(np.abs(self.values).mean()), self.critic.scale)
        self.critic.updates += updates
        self.looked += len(rounds) * self.reach

    def check_settled(self) -> Verdict:
        if self.critic.updates < CUT_SHORT * usual_updates(self.log):  # a critic that has barely begun drifts little
            evidence = f"it had {self.critic.updates:,} updates, where this log needs about {usual_updates(self.log):,}"
            return Verdict.failed(
                SETTLED, "not_settled", f"The fit has not settled: {evidence}.", "Pass more updates, or leave them out."
            )
        unreached = self.critic.kept**self.looked if self.looked < (self.critic.horizon or math.inf) else 0.0
        evidence = (
            f"value moved by {self.drift:.3g} over the fit's last third, and its targets have looked about "
            f"{self.looked:,.0f} steps ahead."
        )
        if abs(self.drift) > MOST_DRIFT * self.size or unreached > MOST_UNREACHED:
            cure = "Pass more updates, a larger bound, or ModelBased()."
            return Verdict.failed(SETTLED, "not_settled", f"The fit has not settled: the {evidence}", cure)
        return Verdict.passed(SETTLED, f"The {evidence}")

    def _rounds(self, updates: int, name: str) -> Iterator[np.ndarray]:
        """Yield the values of the starts after each round."""
        critic, log, session = self.critic, self.log, self.session
        optimizer = Soap(critic.network.layers)
        every = math.ceil(updates / ROUNDS)
        starts = log.encodings.encode_states(self.summary.starts)
        count = batches.length(self.summary.starts)
        left = np.full(count, critic.horizon or np.inf)
        first = critic.target_choices(log, self.summary.starts, self.rng) if critic.heads else None
        for update in session.track(f"Fitting the critic of {name}", updates):
            if update % every == 0:
                inputs, weights, targets, importance = self._targets()
            rows = session.tensor(self.rng.integers(len(inputs), size=BATCH))
            errors = critic.scaled(inputs[rows], weights[rows]) - targets[:, rows]
            loss = (errors.square() * importance[:, rows]).mean()
            optimizer.step(loss, RATE * schedule(update, updates), DECAY)
            if (update + 1) % every == 0 or update + 1 == updates:
                choices = critic.target_choices(log, self.summary.starts, self.rng) if first is None else first
                values = critic.values(starts, choices, left)
                if not np.isfinite(values).all():
                    raise DivergenceError(DIVERGED)
                session.log(f"loss/critic/{name}", loss.item(), update + 1)
                session.log(f"fit/{name}/value", float(values.mean()), update + 1)
                yield values

    def _next_choices(self, rows: np.ndarray) -> np.ndarray:
        """A policy can be as slow as a network on images, so its probabilities are asked for once for each row."""
        critic, log = self.critic, self.log
        if not critic.heads:
            return critic.target_choices(log, batches.take(log.data.next_observations, rows), self.rng)
        if len(new := np.unique(rows[np.isnan(self.next_probs[rows, 0])])):
            self.next_probs[new] = critic.target_choices(log, batches.take(log.data.next_observations, new), self.rng)
        return self.next_probs[rows]

    def _targets(self) -> tuple[Tensor, ...]:
        critic, log, horizon = self.critic, self.log, self.critic.horizon
        firsts = self.rng.integers(len(log), size=(SEGMENTS, 1))
        if len(log) <= SEGMENT * SEGMENTS:
            firsts = np.arange(0, len(log), SEGMENT)[:, None] + firsts[0]
        rows = ((firsts + np.arange(SEGMENT)) % len(log)).ravel()
        left = np.full(len(rows), np.inf)
        if horizon:  # any row may come at any time in an episode
            left = ((self.rng.integers(horizon, size=firsts.shape) - np.arange(SEGMENT)) % horizon + 1.0).ravel()
        linked = np.append((np.diff(rows) == 1) & (left[1:] == left[:-1] - 1), False)
        taken = critic.logged_choices(log, rows)
        following = self._next_choices(rows)
        now = critic.values(log.states[rows], taken, left)
        after = np.clip(
            critic.values(log.following[rows], following, left - 1), min(self.possible[0], 0), max(self.possible[1], 0)
        )
        deltas = log.data.rewards[rows] + self.discounts[rows] * after - now
        targets = (now + self.carries.corrections(deltas, rows, linked) - critic.baseline(left)) / critic.scale
        if not np.abs(targets).max() < WILDEST:
            raise DivergenceError(DIVERGED)
        self.reach = float(self.carries.corrections(np.ones((1, len(rows))), rows, linked).mean())
        importance = self.row_weights[:, rows]
        return *critic.inputs(log.states[rows], taken, left), *map(self.session.tensor, (targets, importance))
