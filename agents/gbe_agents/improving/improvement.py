"""`improve`, and its result."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.question import Question, checked_details
from gbe_agents.evaluation import rank
from gbe_agents.improving.policy import TreePolicy
from gbe_agents.improving.tree import Allowed
from gbe_agents.inference.findings import note
from gbe_agents.inference.groups import Rows
from gbe_agents.inputs import Data, open_data, try_policies, with_asked, with_formula
from gbe_agents.questions.cross_fitting import Learner
from gbe_agents.reports.ranking import Ranking
from gbe_agents.reports.report import Report
from gbe_agents.reports.verdict import Decision, Verdict
from gbe_agents.reports.wording import wrapped
from gbe_gym.data.files import PathLike
from gbe_gym.policies.base import PolicyLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NAME = "the learned policy"
LEARNED_ROWS = 250_000


@dataclass(frozen=True, repr=False)
class Improvement:
    """What `improve` found. It prints the verdict, the rules and the report.

    Attributes:
        policy: Learned from the whole log. Use it only if the verdict is to switch.
        report: Its value and its lift, from rows that it did not learn from.
        changed: The share of the logged decisions that it would change.

    Examples:
        >>> log = {"state": [0, 1] * 200, "action": [0, 0, 1, 1] * 100, "reward": [0, 3, 1, 0] * 100}
        >>> improve(log, gamma=1, ends="step").changed
        0.5
    """

    policy: TreePolicy
    report: Report
    changed: float
    _ranking: Ranking = field(compare=False)
    _budget: str | None = None
    _path: list[tuple[float, float]] = field(default_factory=list)

    @property
    def verdict(self) -> Verdict:
        """As a ranking's. Unless the policy is clearly better, with no warning, it is to keep today's."""
        return self._decision().verdict

    def to_dict(self) -> dict[str, Any]:
        """Plain values, fit for JSON."""
        found = {"verdict": self.verdict._asdict(), "rules": repr(self.policy).splitlines(), "changed": self.changed}
        return found | {"report": self.report.to_dict()}

    def to_html(self, path: PathLike) -> None:
        """Write one page that needs no network: the verdict, the rules, and the rest as for any candidate.

        Args:
            path: The file, whose folder is made if need be.
        """
        from gbe_agents.improving.plots import budget_figure
        from gbe_agents.reports.page import Image

        curve = None
        if self._budget is not None:
            curve = Image.of(budget_figure(self.report, self._budget, self._path), "The lift against the budget.")
        page = self._ranking._page()
        page._replace(decision=self._decision(), rules=repr(self.policy).splitlines(), curve=curve).save(path)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the lift against the budget, or with no budget the report's own picture.

        Args:
            path: A file to save the figure to as well.
        """
        if self._budget is None:
            return self.report.plot(path)
        from gbe_agents.improving.plots import budget_figure
        from gbe_agents.reports.plots import saved

        return saved(budget_figure(self.report, self._budget, self._path), path)

    def __repr__(self) -> str:
        return f"{wrapped(self.verdict.reason)}\n\n{self.policy!r}\n\n{self.report!r}"

    def _decision(self) -> Decision:
        decision = self._ranking._decision()
        if decision.kind == "switch":
            changes = f"It changes {self.changed:.0%} of the logged decisions."
            return decision._replace(sentences=[decision.sentences[0], changes, *decision.sentences[1:]])
        sentences = ["Nothing was found that is clearly better.", *decision.sentences]
        return decision._replace(kind="keep", headline="Keep today's policy.", sentences=sentences)


class _OfRows(Learner):
    """Its function takes the rows as the library holds them."""

    def _learned(self, data: Dataset, rows: Rows) -> PolicyLike:
        return self.fit(rows)


def improve(
    log: Data,
    *,
    depth: int | None = None,
    allowed: Allowed | None = None,
    budget: Mapping[str, float] | None = None,
    **settings: Any,
) -> Improvement:
    """Learn a better policy from a table, and judge it on rows that it did not learn from.

    It leaves the logged habits only where the data support that, and keeps to actions that the log covers.

    Args:
        log: The data, in any form that `evaluate` takes. The actions are labels, or one amount.
        depth: That of a small tree, which prints as rules. By default the tree is as large as it needs to be.
        allowed: A function from observations to a dict from actions to booleans. Other actions are always allowed.
        budget: The most that the expected sum of some columns may be, such as `{"calls": 0.5}`.
        **settings: The keywords of `rank`.

    Examples:
        >>> log = {"state": [0, 1] * 200, "action": [0, 0, 1, 1] * 100, "reward": [0, 3, 1, 0] * 100}
        >>> improve(log, depth=1, gamma=1, ends="step").policy
        If state <= 0.5: 1
        If state > 0.5: 0
    """
    from gbe_agents.improving.search import Search  # scikit-learn is slow to import

    limits = _checked(depth, allowed, budget, settings)
    asked = checked_details(settings.get("outcomes"), settings.get("by"), None)
    outcomes = settings["outcomes"] = list(dict.fromkeys([*asked["outcomes"], *limits]))
    names = with_asked(settings.pop("columns", None), outcomes, asked["by"])
    data = open_data(log, names, settings.pop("ends", None), settings.get("workers"), settings.get("scheduler"))
    data.whole()
    question = Question(targets={}, gamma=settings.get("gamma"), horizon=settings.get("horizon"))
    question = try_policies(data, question, settings.pop("actions", None))
    with_formula(data, question, settings.pop("reward_function", None))
    if data.has_missing_rewards:
        from gbe_agents.nuisance.missing import with_rewards_filled

        data.replace(with_rewards_filled(data.whole(), settings.get("seed") or 0))

    search = Search(question, depth, allowed, limits)
    most = data.sample(LEARNED_ROWS)

    def learned(rows: Rows) -> TreePolicy:
        return search(data, rows.at(np.flatnonzero(np.isin(rows.positions.rows, most.positions.rows)))).policy

    ranking = rank(data, {NAME: _OfRows(learned)}, **settings)
    found = search(data, most)
    report = ranking.reports[NAME]
    if len(most.data) < data.grouping.steps:
        text = f"The policy was learned from a sample of {len(most.data):,} rows, and judged on all."
        report = replace(report, notes=[*report.notes, text], findings=[*report.findings, note("sampled", text)])
    return Improvement(found.policy, report, found.changed, ranking, next(iter(limits), None), found.path)


def _checked(depth: object, allowed: object, budget: object, settings: Mapping[str, Any]) -> dict[str, float]:
    if depth is not None and not (isinstance(depth, numbers.Integral) and int(depth) >= 1):
        raise ValueError(f"depth must be a whole number, 1 or more; got {depth!r}.")
    if allowed is not None and not callable(allowed):
        raise ValueError("allowed must be a function from observations to a dict from actions to booleans.")
    if settings.get("average") or settings.get("baseline"):
        raise ValueError(
            "improve takes neither average nor baseline. Pass gamma or horizon, and rank its policy later."
        )
    if budget is None:
        return {}
    if not isinstance(budget, Mapping) or not all(isinstance(one, numbers.Real) for one in budget.values()):
        raise ValueError(f'budget must be a dict from columns to numbers, such as {{"calls": 0.5}}; got {budget!r}.')
    return dict(budget)
