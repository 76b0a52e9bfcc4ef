"""What a question needs, against what each engine offers. It decides every refusal that is made before a fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.exogenous import exogenous_places
from gbe_agents.core.method import Engine, Method
from gbe_agents.core.question import Question
from gbe_agents.td.completion import discounts_of
from gbe_agents.td.traces.rules import Auto
from gbe_gym.data import batches
from gbe_gym.data.transitions import is_discrete, is_plain_sample
from gbe_gym.features.defaults import look_like_images
from gbe_gym.policies.base import HAS_MEMORY, NO_RATIO

MOST_ACTIONS = 1000  # whose probabilities can be estimated
COUNTS, LSTD, GRADIENT, TABLE, WEIGHTS, MODEL, PLANT, FQE, OWN = Engine


class Need(NamedTuple):
    """`arises` says whether a question has it. In the `refusal`, the words in braces stand for names."""

    name: str
    arises: Callable[[Dataset, Question], object]
    met_by: set[Engine]
    refusal: str


def _all_but(*engines: Engine) -> set[Engine]:
    return set(Engine) - set(engines)


def _has_memory(data: Dataset, question: Question) -> bool:
    return any(policy.has_memory for policy in question.policies.values())


def _lacks_ratio(data: Dataset, question: Question) -> bool:
    return any(not policy.has_ratio for policy in question.policies.values())


def _lacks_policy(data: Dataset, question: Question) -> bool:
    return question.has_only_ratios


def _is_a_column(data: Dataset, question: Question) -> bool:
    return any(not policy.acts_anywhere for policy in question.policies.values())


def _lacks_densities(data: Dataset, question: Question) -> bool:
    return data.first.behavior_probs is None and not is_discrete(data.first.actions)


def _has_countless_actions(data: Dataset, question: Question) -> bool:
    if data.first.behavior_probs is not None or not is_discrete(data.first.actions):
        return False
    return len(np.unique(data.first_rows().actions)) > MOST_ACTIONS


def _has_bare_images(data: Dataset, question: Question) -> bool:
    return question.features is None and look_like_images(batches.shapes(data.first.observations))


def _asks_of_other_starts(data: Dataset, question: Question) -> bool:
    """Where each row is an episode, the visited states are the starts."""
    if not (question.by or question.quantiles) or question.is_about_episode_starts:
        return False
    is_one_step = question.looks_one_step_ahead or data.first_rows().terminated.all()
    return not (isinstance(question.start, str) and is_one_step)


def _has_risk_under_many_discounts(data: Dataset, question: Question) -> bool:
    if not question.quantiles:
        return False
    head = data.first_rows()
    discounts = discounts_of(head, question) * ~head.terminated
    return bool(discounts.any() and np.ptp(discounts[discounts > 0]) > 1e-6)


NEEDS = (
    Need(
        "exogenous columns",
        lambda data, question: exogenous_places(data.first.source),
        {PLANT},
        "Only the learned model replays exogenous columns. Leave out the method, or exogenous.",
    ),
    Need(
        "an average",
        lambda data, question: question.average,
        {COUNTS, LSTD, TABLE, PLANT},
        "average=True is for counts, LSTD() and ModelBased(), with no trace.",
    ),
    Need(
        "segments or quantiles of an average",
        lambda data, question: question.average and (question.by or question.quantiles),
        set(),
        "average=True gives no segments or quantiles, which are of episodes. Pass a horizon.",
    ),
    Need(
        "outcomes, segments or quantiles",
        lambda data, question: question.asks_for_details,
        {COUNTS, TABLE, MODEL},
        "{method} cannot give outcomes, segments or quantiles here. Counts, the method for tables and the learned "
        "model "
        "of episodes can, given the target policy itself: leave out method, features and trace.",
    ),
    Need(
        "segments or quantiles from other starts",
        _asks_of_other_starts,
        set(),
        "Segments and quantiles are of the log's own episodes. Leave out start.",
    ),
    Need(
        "quantiles under discounts that vary",
        _has_risk_under_many_discounts,
        set(),
        "Quantiles need one discount for all steps. Pass gamma as a number, or a horizon.",
    ),
    Need(
        "very many actions with no probabilities",
        _has_countless_actions,
        {COUNTS, OWN},
        f"The log has over {MOST_ACTIONS:,} different actions, and no probabilities. Group the actions, or describe "
        "each by a few numbers, or log the probability of each.",
    ),
    Need(
        "a recurrent policy",
        _has_memory,
        {MODEL, PLANT, OWN},
        HAS_MEMORY.format(name="{policy}"),
    ),
    Need(
        "a policy with no importance ratio",
        _lacks_ratio,
        {TABLE, MODEL, PLANT, FQE, OWN},
        NO_RATIO.format(name="{policy}"),
    ),
    Need(
        "a target that is known by its probabilities alone",
        _lacks_policy,
        {COUNTS, LSTD, GRADIENT, WEIGHTS, OWN},
        "{engine} needs the target policy itself, not only target_probs. Pass target=, or --target.",
    ),
    Need(
        "a column of decisions",
        _is_a_column,
        _all_but(MODEL, PLANT),
        "{policy} is known at the logged states alone, so no model can roll it out. Use FQE().",
    ),
    Need(
        "continuous actions with no densities",
        _lacks_densities,
        _all_but(LSTD, GRADIENT),
        "{source}: there are no behavior_probs, which the linear methods need unless the actions are discrete. If the "
        "column has another name, pass --column behavior_probs=NAME.",
    ),
    Need(
        "clusters or weights",
        lambda data, question: not is_plain_sample(data.first),
        _all_but(GRADIENT),
        "A gradient method takes no clusters or weights. Leave out the method.",
    ),
    Need(
        "a horizon",
        lambda data, question: question.horizon is not None,
        _all_but(LSTD, GRADIENT),
        "horizon needs discrete states and actions on the linear path, and conflicts with any trace, features or "
        "method there but the defaults.",
    ),
    Need(
        "given features",
        lambda data, question: question.features is not None,
        {COUNTS, LSTD, GRADIENT, FQE, OWN},
        "{engine} works from the observations themselves, so it takes no features. Leave out features, or use FQE().",
    ),
    Need(
        "a given trace",
        lambda data, question: not isinstance(question.trace, Auto | None),
        {LSTD, GRADIENT, FQE, OWN},
        "{engine} has no trace to set. Leave out trace, or use FQE().",
    ),
    Need(
        "images with no features",
        _has_bare_images,
        {WEIGHTS, OWN},
        "The observations look like images. Pass a feature function as features=, such as "
        "gbe_agents.sb3.hidden_features(model), for LSTD or FQE to read.",
    ),
)


def unmet_need(method: Method, data: Dataset, question: Question) -> Need | None:
    """Return the first need of a question about one target that the method's engine does not meet."""
    engine = method._engine(data, question)
    return next((need for need in NEEDS if engine not in need.met_by and need.arises(data, question)), None)


def why_not(method: Method, data: Dataset, question: Question) -> str | None:
    """Return why a method cannot answer for some target, if there is one. It reads the log's first rows alone."""
    for one in [question.about(name) for name in question.targets] or [question]:
        if (need := unmet_need(method, data, one)) is not None:
            return need.refusal.format(
                method=method._title,
                engine=method._engine(data, one).capitalized,
                policy=" ".join(policy.name for policy in one.policies.values()),
                source=data.first.source.name or "The data",
            )
    return method._refusal(data, question)
