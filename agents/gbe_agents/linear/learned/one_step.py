"""Logs in which only an episode's first step counts."""

from dataclasses import replace

import numpy as np

from gbe_agents.checks import verdict
from gbe_agents.checks.correction import corrections
from gbe_agents.core.completion import completed
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Question
from gbe_agents.inference.allowances import Allowances, for_rare_outcomes
from gbe_agents.inference.estimate import Estimate
from gbe_agents.inference.groups import FEWEST_EPISODES, effective_rows, positions_of
from gbe_agents.inference.intervals import GROUPS
from gbe_gym.data.transitions import Transitions, select, weights_of, with_columns


def looks_one_step_ahead(question: Question) -> bool:
    return question.horizon == 1 or question.gamma == 0


def is_one_step(data: Dataset, question: Question) -> bool:
    """Judged from the first rows."""
    return looks_one_step_ahead(question) or bool(data.first_rows().terminated.all())


def first_steps(data: Dataset, question: Question) -> Transitions:
    """The rows that count, each as an episode of its own. The rows of one real episode make a cluster."""
    whole = data.whole()
    if not looks_one_step_ahead(question):
        return whole
    positions = positions_of(whole)
    rows = np.flatnonzero(positions.steps == 0) if question.is_about_episode_starts else positions.rows
    ones = np.ones(len(whole), bool)
    if whole.clusters is None and not question.is_about_episode_starts:
        whole = with_columns(whole, clusters=positions.episodes if data.grouping.episodes >= FEWEST_EPISODES else None)
    return select(with_columns(whole, terminated=ones, truncated=~ones, episode_starts=ones), rows)


def ratio_shares(rows: Transitions) -> np.ndarray:
    """Of completed rows: their self-normalized importance weights."""
    shares = weights_of(rows) * rows.target_probs / rows.behavior_probs
    return np.asarray(shares / (shares.sum() or 1))


def _for_heavy_rows(rows: Transitions, blend: Estimate, fitted: Estimate) -> Allowances:
    assert fitted.critic is not None
    effective = effective_rows(ratio_shares(rows))
    errors = rows.rewards - fitted.critic(rows, positions_of(rows))[1]
    return for_rare_outcomes(float(np.mean(errors**2)) / max(effective, 1), blend.contributions[GROUPS], effective)


def weighted(estimate: Estimate, data: Dataset, question: Question) -> Estimate:
    """Self-normalized importance weighting, and as much of the doubly robust estimate as makes the variance least.

    Both are right whatever the model of the rewards is, so a useless model costs nothing.
    """
    plain, robust = (corrections(data, question, critic) for critic in (None, estimate.critic))
    assert plain is not None and robust is not None
    one, other = (verdict.under_bound(found, verdict.UNBOUNDED) for found in (plain, robust))
    own = one.contributions[GROUPS]
    gap = (one - other).contributions[GROUPS]
    share = float(np.clip(own @ gap / (gap @ gap), 0, 1)) if gap.any() and plain.effective_returns else 1.0
    blend = one * (1 - share) + other * share
    blend = blend.allowing(_for_heavy_rows(completed(data.first, question), blend, estimate))
    baselines = {
        "per_decision_is": plain.sampling["per_decision_is"],
        "weighted_is": one.value,
        "direct": estimate.value,
        "doubly_robust": other.value,
    }
    return replace(
        verdict.with_noise_of(blend, estimate),
        value=blend.value,
        correction=blend.value - estimate.value,
        baselines=estimate.baselines | baselines,
    )
