"""Learning which terms a table needs, alone and times the action, and how far to shrink each.

Terms are proposed in rounds, screened against what the fit so far leaves unexplained, and weighed by MacKay's (1992)
evidence updates, which give each its own penalty and drop those that the data do not use.
"""

import itertools
from collections.abc import Iterable, Sequence
from types import UnionType
from typing import NamedTuple

import numpy as np

from gbe_agents.regression.matrices import ROWS_AT_ONCE, Products, inverse_root
from gbe_agents.regression.terms import Bins, Column, Constant, Curve, Main, Pair, Radial, States, Term
from gbe_gym.data import batches

MOST_FEATURES = 1400  # beyond those of the action alone. A round's time grows as their square.
UPDATES, LEAST_FREEDOM = 8, 0.3  # of the evidence; and the degrees of freedom under which a term is dropped
# Scores are in standard errors. Plain terms get in on any sign of use, and those from a wide search on a clear one.
LEADING_SIGN, ANY_SIGN, CLEAR_SIGN = -np.inf, 0.0, 4.0
LEADING_COLUMNS, MOST_CENTRES, ROWS_PER_CENTRE = 4, 100, 25
MOST_CROSSED = MOST_FEATURES // 8  # codes of the action, that a term may be multiplied by
MOST_SEARCHED_PAIRS = 8
# The bias of shrinking adds up in a mean, and its noise does not. So the penalties that suit prediction are cut, as far
# as leaves enough rows for each degree of freedom.
CUTS, ROWS_PER_FREEDOM = (30, 10, 3, 1), 8
FIRST_PENALTY = 30  # of a new term, in rows
LEAST_PENALTY = 1e-5  # of a feature's sum of squares, below which single precision would decide the solution


class Part(NamedTuple):
    """A term, times one group of the action's codes."""

    term: Term
    group: int


class Design(NamedTuple):
    """The chosen parts. `groups` numbers the group of each of the action's codes, of which the first is a constant."""

    parts: list[Part]
    groups: np.ndarray
    widths: dict[Term, int]
    penalties: np.ndarray  # for each part

    @property
    def terms(self) -> list[Term]:
        return list(dict.fromkeys(part.term for part in self.parts))

    def owners(self) -> np.ndarray:
        """The part of each feature, shape (codes, basis); -1 where there is none."""
        terms = self.terms
        table = np.full((self.groups.max() + 1, len(terms)), -1)
        for number, (term, group) in enumerate(self.parts):
            table[group, terms.index(term)] = number
        return np.repeat(table[self.groups], [self.widths[term] for term in terms], axis=1)

    def including(self, terms: Sequence[Term], penalty: float) -> "Design":
        """Return it with some further terms of one function each, alone and times the action's first group."""
        groups = [
            group for group in np.unique(self.groups)[:2].tolist() if np.sum(self.groups == group) <= MOST_CROSSED
        ]
        parts = [Part(term, group) for term in terms for group in groups]
        penalties = np.append(self.penalties, [penalty * (FIRST_PENALTY if part.group else 1) for part in parts])
        return Design(self.parts + parts, self.groups, self.widths | dict.fromkeys(terms, 1), penalties)

    def of_kind(self, kind: type | UnionType) -> np.ndarray:
        """Mark the functions of the state that come from terms of one kind."""
        terms = self.terms
        return np.repeat([isinstance(term, kind) for term in terms], [self.widths[term] for term in terms])

    def basis(self, observations: batches.Batch, columns: list[Column], folds: np.ndarray | None = None) -> np.ndarray:
        count, terms = batches.length(observations), self.terms
        basis = np.empty((count, sum(self.widths[term] for term in terms)), np.float32)
        for first in range(0, count, ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            states = States(
                batches.flatten(batches.take(observations, rows)), columns, None if folds is None else folds[rows]
            )
            np.concatenate([term(states) for term in terms], axis=1, out=basis[rows])
        return basis

    def matrix(self, basis: np.ndarray, codes: np.ndarray) -> Products:
        owners = self.owners()
        return Products(basis, codes, owners >= 0, self.penalties[owners[owners >= 0]])


class Selection:
    """`targets` has a column for each thing that the features should predict."""

    def __init__(
        self, states: States, codes: np.ndarray, groups: np.ndarray, targets: np.ndarray, weights: np.ndarray
    ) -> None:
        self.states, self.codes, self.groups, self.weights = states, codes, groups, weights
        spread = targets.std(axis=0)
        self.targets = ((targets - targets.mean(axis=0)) / np.where(spread > 0, spread, np.inf)).astype(np.float32)
        self.targets = self.targets[:, spread > 0] if (spread > 0).any() else self.targets
        self.values: dict[Term, np.ndarray] = {}
        self.penalties: dict[Part, float] = {}
        self.fixed = [Part(Constant(), group) for group in range(groups.max() + 1)]
        self.is_complete = True  # no term that clearly bears on the targets has been left out for want of room
        self._fit(self.fixed)

    def learn(self, rng: np.random.Generator) -> "Selection":
        columns = self.states.columns
        places = [place for place in range(len(columns)) if self.states.functions(place).any()]
        curved = [
            place for place in places if not columns[place].is_label and self.states.functions(place).shape[1] > 1
        ]
        plain: list[Term] = [*(Main((place,)) for place in places), *(Curve((place,)) for place in curved)]
        if not (places and self.targets.any()):
            return self
        self._extend([(term, ANY_SIGN) for term in plain], groups=[0])
        self._extend([(term, ANY_SIGN) for term in plain])
        leading = self._leading_columns()
        wider = [(Pair(pair, 3), LEADING_SIGN) for pair in itertools.combinations(sorted(leading), 2)]
        wider += [(Pair(pair, 1), CLEAR_SIGN) for pair in self._telling_pairs(places) if not set(pair) <= set(leading)]
        proposals: list[tuple[Term, float]] = [*wider, *((Bins((place,)), CLEAR_SIGN) for place in curved)]
        centres = min(MOST_CENTRES, len(self.states) // ROWS_PER_CENTRE)
        if len(leading) > 1 and centres > 1:
            proposals.append((Radial.fit(self.states, leading, centres, rng), LEADING_SIGN))
        self._extend([*proposals, *((term, LEADING_SIGN if term.places[0] in leading else 1.0) for term in plain)])
        return self

    def of_terms(self, kind: UnionType) -> np.ndarray:
        """Return what the chosen terms of one kind add to each target, apart from the action."""
        design = self._design(self.parts)
        matrix = design.matrix(np.hstack([self.values[term] for term in design.terms]), self.codes)
        is_wanted = np.array([isinstance(term, kind) and not group for term, group in self.parts])
        return matrix.times(self.theta * is_wanted[self.owners, None])

    def design(self, relaxed: bool) -> Design:
        """`relaxed` is for means, and otherwise the penalties suit the prediction of single rows."""
        design, owners = self._design(self.parts), self.owners
        floors = LEAST_PENALTY * np.bincount(owners, np.diag(self.gram)) / np.bincount(owners)
        for cut in CUTS if relaxed else (1,):
            penalties = np.maximum(design.penalties / cut, floors * (np.arange(len(floors)) >= len(self.fixed)))
            is_small = len(owners) * ROWS_PER_FREEDOM <= len(self.states)
            if is_small or self._freedoms(penalties[owners])[1].sum() * ROWS_PER_FREEDOM <= len(self.states):
                break
        return design._replace(penalties=penalties)

    def _values(self, term: Term) -> np.ndarray:
        return self.values[term] if term in self.values else term(self.states)

    def _extend(self, proposals: Iterable[tuple[Term, float]], groups: Sequence[int] | None = None) -> None:
        """Each proposal is a term, and the score that it needs."""
        groups = range(len(self.fixed)) if groups is None else groups
        scored = []
        is_open = np.isin(self.groups, groups) & (np.bincount(self.groups)[self.groups] <= MOST_CROSSED)
        owners = self.groups[is_open]
        weighted = self.codes[:, is_open] * self.weights[:, None].astype(np.float32)
        flows = weighted[:, :, None] * self.residuals[:, None]
        flat = flows.reshape(len(flows), -1)
        squares = flat * flat
        for term, needed in proposals:
            values = self._values(term)
            ratios = ((values.T @ flat) ** 2 / ((values * values).T @ squares + 1e-30)).reshape(-1, *flows.shape[1:])
            for group in np.unique(owners).tolist():
                own = ratios[:, owners == group].reshape(-1, flows.shape[2])
                score = _normal_score(float(own.sum(axis=0).max()), len(own))
                if score > needed and Part(term, group) not in self.parts:
                    scored.append((score, len(own), Part(term, group)))
                    self.values[term] = values
        parts = list(self.parts)
        room = MOST_FEATURES + len(self.groups) - len(self.owners)
        for score, size, part in sorted(scored, key=lambda one: -one[0]):
            if size <= room:
                parts.append(part)
                room -= size
            elif score > CLEAR_SIGN:
                self.is_complete = False
        if len(parts) > len(self.parts):
            self._fit(parts)

    def _design(self, parts: list[Part]) -> Design:
        widths = {part.term: self.values[part.term].shape[1] for part in parts}
        return Design(parts, self.groups, widths, np.array([self.penalties.get(part, np.nan) for part in parts]))

    def _fit(self, parts: list[Part]) -> None:
        """Leaves the `parts` that the evidence keeps, with their `gram`, weights `theta` and `residuals`."""
        self.values |= {part.term: self._values(part.term) for part in parts}
        design = self._design(parts)
        rows = len(self.states)
        matrix = design.matrix(np.hstack([self.values[term] for term in design.terms]), self.codes)
        self.owners = design.owners()[matrix.mask]
        self.gram = matrix.gram(self.weights)
        sums = matrix.sums(self.weights[:, None] * self.targets)
        squares = self.weights @ self.targets**2
        sizes = np.bincount(self.owners, np.diag(self.gram)) / np.bincount(self.owners) + 1e-12
        penalties = np.where(np.isnan(design.penalties), sizes * FIRST_PENALTY / rows, design.penalties)
        is_fixed = np.arange(len(parts)) < len(self.fixed)
        kept = np.arange(len(self.owners))
        penalties[is_fixed] = 1e-3 * sizes[is_fixed] / rows
        for update in range(UPDATES + 1 if len(parts) > len(self.fixed) else 1):
            root, freedoms = self._freedoms(penalties[self.owners])
            theta = root @ (root.T @ sums)
            if update == UPDATES or is_fixed.all():
                break
            left = squares - (theta * (2 * sums - self.gram @ theta)).sum(axis=0)
            noise = np.maximum(left / max(rows - freedoms.sum(), 1), 1e-3)
            freedom = np.bincount(self.owners, freedoms, len(parts))
            signal = np.bincount(self.owners, (theta**2 / noise).mean(axis=1), len(parts))
            updated = np.maximum(freedom / (signal + 1e-300), LEAST_PENALTY * sizes)
            penalties = np.where(is_fixed, penalties, updated)
            stays = np.flatnonzero((is_fixed | (freedom >= LEAST_FREEDOM))[self.owners])
            kept = kept[stays]
            sums = sums[stays]
            self.owners = self.owners[stays]
            self.gram = self.gram[np.ix_(stays, stays)]
        whole = np.zeros((len(matrix.penalties), theta.shape[1]))
        whole[kept] = theta
        self.residuals = self.targets - matrix.times(whole)
        numbers, self.owners = np.unique(self.owners, return_inverse=True)
        self.parts, self.theta = [parts[number] for number in numbers], theta
        self.penalties = dict(zip(self.parts, penalties[numbers].tolist(), strict=True))
        self.values = {part.term: self.values[part.term] for part in self.parts}

    def _freedoms(self, penalties: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The root of the inverse, and the degrees of freedom that each feature uses."""
        root = inverse_root(self.gram + np.diag(penalties))
        return root, np.maximum(1 - penalties * np.einsum("ij,ij->i", root, root), 0)

    def _leading_columns(self) -> tuple[int, ...]:
        """Those whose terms explain the most."""
        explained = np.zeros(len(self.states.columns))
        for number, part in enumerate(self.parts):
            own = np.flatnonzero(self.owners == number)
            explained[list(part.term.places)] += np.sum(
                self.theta[own] * (self.gram[np.ix_(own, own)] @ self.theta[own])
            )
        order = np.argsort(-explained, kind="stable")[:LEADING_COLUMNS]
        return tuple(order[explained[order] > 0].tolist())

    def _telling_pairs(self, places: list[int]) -> list[tuple[int, int]]:
        """The pairs of columns whose product goes most with the residuals."""
        lines = np.column_stack([self.states.functions(place)[:, 0] for place in places])
        scores = np.zeros((len(places),) * 2)
        for residuals in self.residuals.T:
            weighted = lines * residuals[:, None]
            scores = np.maximum(scores, (weighted.T @ lines) ** 2 / ((weighted**2).T @ lines**2 + 1e-30))
        best = np.argsort(-np.triu(scores, 1), axis=None, kind="stable")[:MOST_SEARCHED_PAIRS]
        return [(places[one], places[two]) for one, two in zip(*np.divmod(best, len(places)), strict=True) if one < two]


def _normal_score(statistic: float, freedom: int) -> float:
    """Of a chi-squared statistic, by Wilson and Hilferty's approximation."""
    return float((np.cbrt(statistic / freedom) - 1 + 2 / (9 * freedom)) / np.sqrt(2 / (9 * freedom)))
