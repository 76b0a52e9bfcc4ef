"""Signs that a log's episodes are not independent, so that it holds less than its length suggests."""

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.inference.evidence import INDEPENDENT, Verdict
from gbe_agents.inference.groups import effective_rows, positions_of
from gbe_gym.data import batches, regression
from gbe_gym.data.sampling import scrambled
from gbe_gym.data.transitions import Transitions, is_discrete, weights_of

FEWEST_ROWS, MOST_ROWS = 10_000, 10**6  # that are looked at: of transitions at hand, and of a log that was read
FEWEST_DISTINCT = 30  # episodes
IDENTIFYING = 0.95  # of the distinct episodes, that a key tells apart
FEWEST_CLUSTERS, MOST_EPISODES = 8, 50_000
CLUSTER_SLOTS = 2**16  # into which clusters are hashed to be counted
LEAST_CHANCE = 1e-5  # of clusters so alike by chance alone
MOST_TREND = 0.8  # of what a column explains, that a smooth trend in it may explain too
LEAST_EFFECT = 1.5  # on the variance. At this much, 95% intervals hold in 89%.


def check_independence(data: Dataset) -> Verdict:
    head = data.first_rows(FEWEST_ROWS if data.first.source.name is None else MOST_ROWS)
    firsts = np.flatnonzero(positions_of(head).ages == 0)
    if head.clusters is not None and (count := _effective_clusters(data)) < FEWEST_CLUSTERS:
        message = f"By their sizes, the clusters amount to only {count:.2g}, which is too few to measure the noise."
        return Verdict.failed(INDEPENDENT, "few_clusters", message, "Collect more, or name a finer column.")
    if head.clusters is not None:
        return Verdict.passed(INDEPENDENT, "The clusters are named.")
    if len(firsts) < FEWEST_DISTINCT:
        return Verdict.untested(INDEPENDENT, "The log has too few episodes.")
    spare = {
        name.partition(":")[2]: values[firsts]
        for name, values in (head.others or {}).items()
        if name.startswith("spare:")
        and np.mean(values == np.repeat(values[firsts], np.diff(firsts, append=len(head)))) > 0.95
    }
    evidence = f"Of the first {len(firsts):,} episodes none are copies, and no spare column ties them together."
    passed = Verdict.passed(INDEPENDENT, evidence)
    return _duplicates(head, firsts, spare) or _clusters(head, firsts, spare) or passed


def _effective_clusters(data: Dataset) -> float:
    """Return how many clusters of one size would be as much use."""
    sizes = np.zeros(CLUSTER_SLOTS)
    for chunk in data:
        assert chunk.clusters is not None
        slots = (scrambled(chunk.clusters) % np.uint64(CLUSTER_SLOTS)).astype(np.int64)
        sizes += np.bincount(slots, weights_of(chunk), CLUSTER_SLOTS)
    return round(effective_rows(sizes), 1)


def _duplicates(head: Transitions, firsts: np.ndarray, spare: dict[str, np.ndarray]) -> Verdict | None:
    """Discrete episodes recur by chance. Copies show where one part of an episode, by itself, tells which it is."""
    seen, done, paid = (_hashes(part) for part in (head.observations, head.actions, head.rewards))
    situations = np.add.reduceat(scrambled(seen + scrambled(done)), firsts)
    contents = np.add.reduceat(scrambled(seen + scrambled(done + scrambled(paid))), firsts)
    counts = np.unique(contents, return_counts=True)[1]
    if len(firsts) < 1.1 * len(counts):
        return None

    keys = [seen[firsts]]
    if len(np.unique(situations)) < IDENTIFYING * len(counts):  # or the situation might decide the return
        keys.append(np.add.reduceat(paid, firsts))
    copies = max(_copies(key, contents) for key in keys)
    if len(counts) >= FEWEST_DISTINCT / 2 and np.gcd.reduce(counts) > 1 and len(np.unique(counts)) > 3:
        copies = max(copies, len(firsts) - len(firsts) // int(np.gcd.reduce(counts)))
    for ids in spare.values():
        if len(np.unique(ids)) > len(counts):
            copies = max(copies, _copies(ids, contents + scrambled(ids)))
    if copies > 0.1 * len(firsts):
        return Verdict.failed(
            INDEPENDENT,
            "duplicates",
            f"{copies:,} of {len(firsts):,} episodes are exact duplicates of others, so the interval is too narrow.",
            "Remove the copies. If they stand for real repeats, keep one of each and give its count as weights.",
        )
    return None


def _copies(key: np.ndarray, contents: np.ndarray) -> int:
    """Of the contents that the key tells apart, if it does so for nearly all, and many of them recur."""
    _, some, counts = np.unique(contents, return_index=True, return_counts=True)
    _, places, sharing = np.unique(key[some], return_inverse=True, return_counts=True)
    told = counts[sharing[places] == 1]
    is_evidence = len(told) >= max(FEWEST_DISTINCT, IDENTIFYING * len(counts)) and np.mean(told > 1) > 0.1
    return int(told.sum() - len(told)) if is_evidence else 0


def _clusters(head: Transitions, firsts: np.ndarray, spare: dict[str, np.ndarray]) -> Verdict | None:
    """By a one-way analysis of variance of what the observations and the actions leave unexplained of the returns."""
    spare = {name: ids[:MOST_EPISODES] for name, ids in spare.items() if _could_name_clusters(ids)}
    if not spare:
        return None
    returns = np.add.reduceat(head.rewards, firsts)[:MOST_EPISODES, None]
    firsts = firsts[:MOST_EPISODES]
    actions = regression.coded(head.actions[firsts], is_discrete(head.actions))
    left = regression.unexplained(returns, regression.thinned(batches.take(head.observations, firsts)), actions)
    contrast = actions[:, :1] - actions[:, :1].mean()
    effects = {name: _design_effect(np.hstack([left, left * contrast]), ids) for name, ids in spare.items()}
    name = max(effects, key=effects.__getitem__)
    if effects[name] > LEAST_EFFECT:
        return Verdict.failed(
            INDEPENDENT,
            "unnamed_clusters",
            f"Episodes with the same {name} have similar outcomes, so they are not independent, and the interval may "
            f"need to be {np.sqrt(effects[name]):.1f} times as wide.",
            f"Pass --column cluster={name}, or columns={{'cluster': {name!r}}}. If it is a trait and no unit such as "
            "a user or a site, add it to the observations.",
        )
    return None


def _could_name_clusters(ids: np.ndarray) -> bool:
    return FEWEST_CLUSTERS <= len(np.unique(ids)) <= len(ids) / LEAST_EFFECT


def _design_effect(outcomes: np.ndarray, ids: np.ndarray) -> float:
    """Kish's factor on a mean's variance, for the outcome on which it is largest; 1 if it could be chance.

    An amount, such as an age or a spend, explains outcomes by a smooth trend, which an id does not.
    """
    from scipy.special import fdtrc

    _, codes, sizes = np.unique(ids, return_inverse=True, return_counts=True)
    knots = np.quantile(codes, np.linspace(0, 1, min(len(sizes) // 5, 8) + 1)[:-1])
    trend = np.column_stack(
        [np.ones(len(ids)), codes == 0, regression.standardized(np.maximum(codes[:, None] - knots, 0))]
    )
    left = regression.residuals(trend, outcomes)
    whole, between = ([np.bincount(codes, one) ** 2 @ (1 / sizes) for one in part.T] for part in (outcomes, left))
    if between[0] < (1 - MOST_TREND) * whole[0]:
        return 1.0
    freedom = len(sizes) - trend.shape[1], len(ids) - len(sizes)
    ratio = float(np.max(np.divide(between, freedom[0]) / (((left**2).sum(axis=0) - between) / freedom[1] + 1e-300)))
    is_real = fdtrc(*freedom, ratio) < LEAST_CHANCE and _is_widespread(left, codes, sizes)
    correlation = (ratio - 1) / (ratio - 1 + sizes.mean())
    return 1 + (sizes @ sizes / len(ids) - 1) * correlation if is_real else 1.0


def _is_widespread(left: np.ndarray, codes: np.ndarray, sizes: np.ndarray) -> bool:
    """A few large rewards in small clusters can fool the F test, but not the same test on ranks."""
    from scipy.special import chdtrc

    if len(np.unique(left[:, 0])) < FEWEST_DISTINCT:
        return True
    ranks = regression.standardized(np.argsort(np.argsort(left, axis=0), axis=0))
    return bool(chdtrc(len(sizes), max(np.bincount(codes, one) ** 2 @ (1 / sizes) for one in ranks.T)) < 0.01)


def _hashes(batch: batches.Batch) -> np.ndarray:
    """Of each row."""
    rows = regression.thinned(batch)
    return scrambled((rows * np.sqrt(np.arange(rows.shape[1]) + np.pi)).sum(axis=1).view(np.uint64))
