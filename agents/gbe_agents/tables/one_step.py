"""Logs in which only an episode's first step counts."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gbe_agents.checks import verdict
from gbe_agents.checks.correction import corrections
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Question
from gbe_agents.inference.allowances import for_rare_outcomes
from gbe_agents.inference.contributions import Estimate
from gbe_agents.inference.evidence import Critic, CriticValues
from gbe_agents.inference.groups import FEWEST_EPISODES, Positions, Rows, with_positions
from gbe_agents.inference.intervals import GROUPS
from gbe_agents.inference.ledger import Ledger, RowTerms
from gbe_agents.inference.solution import Solution
from gbe_agents.td.completion import completed
from gbe_gym.data.transitions import Transitions, select, weights_of, with_columns


def is_one_step(data: Dataset, question: Question) -> bool:
    """Judged from the first rows."""
    return not question.average and (question.looks_one_step_ahead or bool(data.first_rows().terminated.all()))


def first_steps(data: Dataset, question: Question) -> Dataset:
    """Return the rows that count. Where the question looks one step ahead, each becomes an episode of its own."""
    if not question.looks_one_step_ahead or (data.longest == 1 and data.first_rows().terminated.all()):
        return data
    only_starts = question.is_about_episode_starts and data.grouping.episodes > 0
    are_clusters = not only_starts and data.grouping.episodes >= FEWEST_EPISODES
    return data.mapped(partial(_as_episodes, only_starts=only_starts, are_clusters=are_clusters))


def _as_episodes(chunks: Iterable[Transitions], only_starts: bool, are_clusters: bool) -> Iterator[Transitions]:
    """With `are_clusters`, the rows of one real episode make a cluster."""
    for chunk, positions in with_positions(chunks):
        if are_clusters and chunk.clusters is None:
            chunk = with_columns(chunk, clusters=positions.episodes)
        if only_starts and positions.steps.any():
            chunk = select(chunk, np.flatnonzero(positions.steps == 0))
        ones = np.ones(len(chunk), bool)
        yield with_columns(chunk, terminated=ones, truncated=~ones, episode_starts=ones, broken_off=None)


def ratio_weights(rows: Transitions, question: Question) -> np.ndarray:
    """Return each row's importance ratio, times its own weight."""
    rows = completed(rows, question)
    return np.asarray(weights_of(rows) * rows.target_probs / rows.behavior_probs)


def weighted(data: Dataset, sample: Rows, direct: Solution | None, question: Question) -> Solution:
    """Return self-normalized importance weighting, with as much of a `direct` model as makes the variance least.

    The weights make it right whatever that model is, so a useless one costs nothing.
    """
    critic = None if direct is None else direct.critic
    plain = corrections(data, question, _Constant(float(sample.data.rewards.mean())))
    robust = plain if critic is None else corrections(data, question, critic)
    assert plain is not None and robust is not None
    by_weights = verdict.under_bound(plain, verdict.UNBOUNDED)
    doubly_robust = verdict.under_bound(robust, verdict.UNBOUNDED)
    share = 1.0  # an estimated ratio does not stand by itself
    if plain.effective_returns and not (question.target and question.target._reads_action):
        share = _best_share(by_weights, doubly_robust)
    blend = by_weights * (1 - share) + doubly_robust * share

    influence = _Influence(question, critic, share, blend.value - share * robust.critic, plain.total_weight or 1.0)
    ledger = Ledger(data.grouping)
    for chunk, positions in with_positions(data):
        ledger.add(chunk, positions, influence(chunk, positions))
    predicted = blend.value if critic is None else critic(*sample).taken
    pooled = float(np.mean((sample.data.rewards - predicted) ** 2)) / max(ledger.effective_rows, 1)
    blend = blend.allowing(for_rare_outcomes(pooled, blend.contributions[GROUPS], ledger.effective_rows))

    direct_value = by_weights.value if direct is None else direct.value
    baselines = {
        "per_decision_is": plain.sampling["per_decision_is"],
        "weighted_is": by_weights.value,
        "direct": direct_value,
        "doubly_robust": doubly_robust.value,
    }
    solution = Solution(
        estimate=replace(blend, size=0.0), influence=influence, ledger=ledger, effective_rows=ledger.effective_rows
    )
    return solution.showing(correction=blend.value - direct_value, baselines=baselines)


def _best_share(one: Estimate, other: Estimate) -> float:
    """Return the share of the other in the blend of least variance."""
    own = one.contributions[GROUPS]
    gap = own - other.contributions[GROUPS]
    return float(np.clip(own @ gap / (gap @ gap), 0, 1)) if gap.any() else 1.0


class _Constant(NamedTuple):
    """A critic that takes out the mean reward, which would otherwise pass for noise."""

    value: float
    parameters: int = 0

    def __call__(self, data: Transitions, positions: Positions) -> CriticValues:
        return CriticValues(*np.full((3, len(data)), self.value))


@dataclass(frozen=True)
class _Influence:
    """The blend is doubly robust, with the critic's values times `share`, plus `level`, as its model."""

    question: Question
    critic: Critic | None
    share: float
    level: float
    total_weight: float

    def __call__(self, data: Transitions, positions: Positions) -> RowTerms:
        values = CriticValues(*np.zeros((3, len(data)))) if self.critic is None else self.critic(data, positions)
        weights = ratio_weights(data, self.question) / self.total_weight
        errors = data.rewards - self.share * values.taken - self.level
        state_values = self.share * values.state + self.level
        return RowTerms(weights_of(data), state_values, weights, weights * errors, np.zeros(len(data)))
