"""The mean reward for a step, by LSTD on relative action values. With a feature for each cell, that is by counts.

    theta = G^-1 F' (r + P theta - rho),   where rho, the answer, is the log's mean of P theta

The transposed equations give each row's weight in rho, which is the policy's steady share of such rows.
"""

from dataclasses import replace

import numpy as np

from gbe_agents.checks.hidden_state import TESTED_ROWS, HiddenStateTest
from gbe_agents.core.completion import completed
from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Question
from gbe_agents.inference import allowances
from gbe_agents.inference.allowances import Allowance, Reason
from gbe_agents.inference.estimate import Estimate
from gbe_agents.inference.evidence import Verdict
from gbe_agents.inference.findings import warning
from gbe_agents.inference.groups import by_group, centred, effective_rows, positions_of
from gbe_agents.inference.intervals import GROUPS
from gbe_agents.linear.learned.bellman import SETTLED
from gbe_agents.linear.learned.fit import Fit
from gbe_agents.linear.learned.judging import overlap
from gbe_agents.linear.learned.limits import has_cells
from gbe_agents.linear.learned.matrices import Matrix
from gbe_gym.data import batches
from gbe_gym.data.transitions import Transitions, weights_of, with_columns
from gbe_gym.policies.base import Policy

LOOKING_AHEAD = 0.95  # the discount of the return to come that features should predict
FEWEST_STEPS = 200
EXACT = 1e-9  # the tolerance for counts
UNSOLVED = warning(
    "undetermined",
    "Under this policy the log shows no single steady state, so the average depends on the start.",
    "Collect more data, or pass a discount.",
)


def averages(data: Dataset, question: Question) -> dict[str, Estimate]:
    whole = _without_end(data.whole())
    plain = replace(question, average=False, gamma=LOOKING_AHEAD)
    hidden = HiddenStateTest(data.first_rows(TESTED_ROWS))
    groups = data.grouping.groups(data.whole(), positions_of(data.whole()))
    limits = (whole.rewards.min(), whole.rewards.max())
    found, shared = {}, None
    for name, policy in question.targets.items():
        if policy is None or question.features is not None:
            fit, policy = _on_state_values(whole, plain.about(name)), None
        else:
            fit = shared = shared or Fit(whole, plain, has_cells(whole))
        value, weights, terms = _solved(fit, fit.behavior if policy is None else fit.under(policy))
        estimate = Estimate(
            method="counts" if has_cells(fit.data) else "lstd",
            value=value,
            contributions={GROUPS: centred(by_group(groups, terms), by_group(groups, weights_of(whole)))},
            has_interval=bool(np.isfinite(terms).all()),
            possible=(float(limits[0]), float(limits[1])),
            size=float(np.abs(whole.rewards).mean()),
            steps=len(whole),
            episodes=data.grouping.episodes,
        )
        share = 0.0 if policy is None else _unsupported(fit, policy, weights)
        estimate = estimate.allowing(allowances.for_unseen(share, value, estimate.possible))
        if not has_cells(fit.data):
            estimate = estimate.allowing(
                {Reason.MISFIT: Allowance(own=allowances.AVERAGE_MISFIT * abs(value - whole.rewards.mean()))}
            )
        estimate = estimate.judged(overlap(share, effective_rows(weights)), Verdict(hidden.check))
        if hidden.found is not None:
            message = f"{hidden.found.evidence} The value may be biased beyond its interval."
            estimate = estimate.finding(
                warning("hidden_state", message, "Add what is missing to the observations, or use ModelBased().")
            )
        if len(whole) < FEWEST_STEPS:
            estimate = estimate.finding(
                warning("too_little_data", f"Too little data: {len(whole)} steps.", "Collect more.")
            )
        found[name] = estimate if estimate.has_interval else estimate.finding(UNSOLVED)
    return found


def _without_end(data: Transitions) -> Transitions:
    """After a termination the next episode begins."""
    firsts = np.flatnonzero(positions_of(data).steps == 0)
    none = np.zeros(len(data), bool)
    following = (
        firsts[np.searchsorted(firsts, np.arange(len(data)), side="right") % len(firsts)] if len(firsts) else 1 * none
    )
    after = batches.choose(data.terminated, batches.take(data.observations, following), data.next_observations)
    return with_columns(
        data,
        next_observations=after,
        terminated=none,
        truncated=data.truncated | data.terminated,
        discounts=None,
        broken_off=None,
    )


def _on_state_values(data: Transitions, question: Question) -> Fit:
    """For a target that is known by its ratios alone, or for the user's features. The ratios weigh the rows."""
    own = completed(data, question)
    if own.behavior_probs is None:
        raise ValueError(
            "With features or target_probs, average=True needs behavior_probs. Leave out features, and pass target=."
        )
    weights = weights_of(own) * own.target_probs / own.behavior_probs
    parts = {}
    if (features := question.features) is not None:
        mapped = {name: features(getattr(own, name)) for name in ("observations", "next_observations")}
        parts = {
            name: np.asarray(getattr(one, "toarray", lambda one=one: one)(), np.float64) for name, one in mapped.items()
        }
    rows = with_columns(own, actions=np.zeros(len(own), np.int64), weights=weights, behavior_probs=None, **parts)
    return Fit(rows, question, has_cells(rows))


def _unsupported(fit: Fit, policy: Policy, weights: np.ndarray) -> float:
    """The share of the policy's steady decisions that the behavior all but never makes."""
    arrivals = np.append(0, (np.maximum(weights, 0) * fit.goes_on)[:-1])
    return float(arrivals @ fit.logger.unsupported(policy) / (arrivals.sum() or 1))


def _solved(fit: Fit, policy: Matrix) -> tuple[float, np.ndarray, np.ndarray]:
    """The average, each row's weight in it, and that times its TD error, which is infinite if there is no solution."""
    equations, rewards = fit.equations, fit.data.rewards - fit.data.rewards.mean()
    logged, weights, root = equations.logged, equations.weights, equations.root
    means = weights / weights.sum()

    def next_values(theta: np.ndarray) -> np.ndarray:
        return policy.times(theta)[equations.following, 0].astype(np.float64)

    def arriving(flows: np.ndarray) -> np.ndarray:
        return policy.sums(np.bincount(equations.following, flows, policy.rows)[:, None])

    def back(theta: np.ndarray) -> np.ndarray:
        after = next_values(theta)
        return logged.sums((weights * (after - means @ after))[:, None])

    def forth(ratios: np.ndarray) -> np.ndarray:
        flows = weights * logged.times(ratios)[:, 0]
        return arriving(flows - means * flows.sum())

    tolerance = EXACT if has_cells(fit.data) else SETTLED
    theta, is_solved = equations.fixed_point(back, logged.sums((weights * rewards)[:, None]), tolerance)
    ratios, are_solved = equations.fixed_point(forth, arriving(means), tolerance)
    theta = root @ theta
    ratios = root @ ratios
    after = next_values(theta)
    shares = weights * logged.times(ratios)[:, 0]
    errors = (rewards + after - means @ after - logged.times(theta)[:, 0]) / (1 - equations.leverage)
    return (
        float(means @ after + fit.data.rewards.mean()),
        shares,
        shares * errors if is_solved and are_solved else np.full(len(shares), np.nan),
    )
