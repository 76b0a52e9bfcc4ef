"""The methods by name, and the choice among them for a candidate when none is given."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import NamedTuple

from gbe_agents.core.dataset import Dataset
from gbe_agents.core.exogenous import exogenous_places
from gbe_agents.core.method import Method
from gbe_agents.core.question import Question
from gbe_agents.linear.method import as_method
from gbe_agents.needs import unmet_need, why_not
from gbe_agents.neural.critic.method import FQE
from gbe_agents.neural.model.method import ModelBased
from gbe_agents.tables.method import TableMethod
from gbe_agents.tables.one_step import is_one_step
from gbe_agents.tables.suitability import suits_tables
from gbe_agents.td.gradient.methods import ETD, HTD, TD, TDRC, GTDa, GTDb, ProximalGTD2
from gbe_agents.td.lstd.method import LSTD
from gbe_agents.td.method import LinearMethod

METHODS: dict[str, type[Method | LinearMethod]] = {
    kind._name: kind for kind in (LSTD, GTDa, GTDb, TDRC, TD, ETD, HTD, ProximalGTD2, TableMethod, FQE, ModelBased)
}
METHODS["counts"] = LSTD  # which counts where it can
METHODS["bandit"] = TableMethod  # of which one step is the simplest case


class Choice(NamedTuple):
    """`reason` is in words. `alternatives` may do better where this method's fit turns out rough."""

    method: Method
    reason: str
    alternatives: Sequence[Method] = ()


class Toolbox(NamedTuple):
    """The methods to choose among. During training the model is a quicker one, and nothing gives a second opinion."""

    linear: Method = as_method(LSTD())
    table: Method = TableMethod()
    model: Method = ModelBased()
    critic: Method = FQE()
    gives_second_opinions: bool = True


def choose(data: Dataset, question: Question, toolbox: Toolbox) -> Choice:
    """Return the first method, in the order that suits the log, that meets the needs of a question about one target."""
    reason, methods = _preferences(data, question, toolbox)
    refusals = []
    for method in methods:
        refusal = why_not(method, data, question)
        if refusal is None:
            may_ask = method is toolbox.linear and toolbox.gives_second_opinions and _is_free(data, question)
            return Choice(method, reason, [toolbox.model, toolbox.critic] if may_ask else [])
        need = unmet_need(method, data, question)
        lack = refusal if need is None else f"It cannot take {need.name}."
        reason += f" {method._engine(data, question).capitalized} was passed over. {lack}"
        refusals.append(refusal)
    telling = [refusals[methods.index(toolbox.linear)], refusals[-1], refusals[0]]
    raise ValueError(" ".join(dict.fromkeys(telling)))


def _preferences(data: Dataset, question: Question, toolbox: Toolbox) -> tuple[str, list[Method]]:
    """Return what kind of log this is, and the methods in the order that suits it."""
    linear, table, model, critic, _ = toolbox
    if exogenous_places(data.first.source):
        return "Exogenous columns are replayed by a plant's model.", [model, linear]
    if question.average and data.is_tabular:
        return "The states recur, so their steady shares can be counted.", [linear, model]
    if question.average and find_spec("torch"):
        return "An average over continuous states suits a plant's model.", [model, linear]
    if question.average:
        return "A plant's model needs torch, so LSTD gives the average.", [linear, model]
    if question.name in question.folds and not data.is_tabular:
        return "The method for tables can judge a policy on the rows that it did not learn from.", [table, linear]
    if any(policy._reads_action for policy in question.policies.values()):
        return "The method for tables takes each row's own decision.", [table, linear, critic]
    if suits_tables(data, question):
        return "Short episodes and few actions suit the method for tables.", [table, linear, model, critic]
    reason = "Long episodes suit bounded traces, which need no network."
    if data.is_tabular:
        reason = "The states recur, so their transitions can be counted."
    if is_one_step(data, question):
        return reason, [linear, table, model, critic]
    if question.asks_for_details:
        return reason, [linear, model, critic, table]
    return reason, [linear, model, critic]


def _is_free(data: Dataset, question: Question) -> bool:
    """Return whether another method may take over. Given features or a trace ask for the linear answer."""
    has_defaults = question.features is None and question.trace is None and question.values == "state"
    return has_defaults and data.repeatable and not (question.asks_for_details or question.average)
