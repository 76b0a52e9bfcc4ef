"""Calling a user's function, module or classifier with observations in the form that it takes."""

import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from gbe_gym.data import batches
from gbe_gym.data.own_table import OwnTable
from gbe_gym.data.sampling import sample_rows
from gbe_gym.data.showing import as_logged, column_names
from gbe_gym.data.source import Source
from gbe_gym.data.types import is_instance
from gbe_gym.policies.asking import TOO_LARGE, Answers, agree, reads_other_rows
from gbe_gym.policies.example import TRIAL_ROWS
from gbe_gym.policies.frames import FrameForm, InputForm, fitted_columns, frame_forms, telling_outcome
from gbe_gym.policies.results import Result, unpacked

if TYPE_CHECKING:
    import torch

UNNAMED = "X does not have valid feature names"  # how scikit-learn's warning begins


class Caller:
    """Tries one form of input after another at its first call, and keeps the first that gives a row for each row.

    With the user's own `table`, a function that takes a frame is asked once, about all of it.

    Attributes:
        by_row: The result at each of the table's steps, if it is no function of the observation.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        source: Source | None = None,
        name: str = "target",
        table: OwnTable | None = None,
    ) -> None:
        """With the `source` of the observations, it gets them as the log has them, and by name if it needs that."""
        self.function, self.source, self.name = function, source or Source(), name
        self.form: InputForm | None = None
        self.by_row: Result | None = None
        self.doubts: list[str] = []
        owner = getattr(function, "__self__", function)  # of a method such as `forward`
        self.module = cast("torch.nn.Module", owner) if is_instance(owner, "torch.nn", "Module") else None
        self.wanted = fitted_columns(owner)
        self._table = table
        self._frames = frame_forms(self.source, table, self.wanted, name)
        self._answers: Answers | None = None

    def __call__(self, observations: batches.Batch) -> Result:
        if self._answers is not None:
            return self._answers(observations)
        if self.form is not None:
            return self._call(self.form, observations)
        result = self._first_call(observations)
        if self.form is not None:
            self._table, self._frames = None, []  # a worker needs neither
        return result

    def _first_call(self, observations: batches.Batch) -> Result:
        bare: list[Result | Exception] = []
        by_name: list[Result | Exception] = []
        forms: list[InputForm]
        forms = [*self._bare_forms(), *self._frames] if self.wanted is None else [*self._frames, *self._bare_forms()]
        for form in forms:
            outcomes = by_name if isinstance(form, FrameForm) else bare
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.filterwarnings("always", UNNAMED)
                    result, is_complete = self._tried(form, observations)
            except Exception as error:
                outcomes.append(error)
                continue
            if not is_complete:
                outcomes.append(result)
            elif self.source.observation_names and any(str(one.message).startswith(UNNAMED) for one in caught):
                return self._by_name_after_all(form, observations)
            else:
                return self._settled(form, result, observations)
        outcome = telling_outcome(bare, by_name, self.source, self.name)
        if self.wanted is not None and by_name:
            outcome = by_name[0]
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def _tried(self, form: InputForm, observations: batches.Batch) -> tuple[Result, bool]:
        """Return the result, and whether it has a row for each row."""
        if isinstance(form, FrameForm) and form.table is not None:
            rows = len(form.table.contents.frame)
            result = self._run(form.logged())
            return result, result.values.shape[:1] == (rows,)
        result = self._call(form, observations)
        return result, result.values.shape[:1] == (batches.length(observations),)

    def _by_name_after_all(self, bare: InputForm, observations: batches.Batch) -> Result:
        """Somewhere inside the function, a model that was fitted to named columns has met a bare array."""
        for form in [*self._frames, *(one.of_observations for one in self._frames)]:
            with suppress(Exception):
                return self._settled(form, self._tried(form, observations)[0], observations)
        self.form, names = bare, ", ".join(column_names(self.source)[:8])
        self.doubts.append(
            f"{self.name} was fitted to named columns that are not the log's, so it gets these by position: {names}. "
            "Name the observations as it knows them, and in its order."
        )
        return self._call(bare, observations)

    def _settled(self, form: InputForm, result: Result, observations: batches.Batch) -> Result:
        self.form = form
        if isinstance(form, FrameForm) and form.table is not None:
            self._settle_own(form, form.table, result)
            return self(observations)
        if self._table is None or self.module is not None or not agree(self(observations).values, result.values):
            return result

        def ask(rows: np.ndarray) -> np.ndarray:
            return self._call(form, batches.take(observations, rows)).values

        if reads_other_rows(ask, np.arange(len(result.values)), result.values):
            with suppress(Exception):  # any error is met again, and reported, when it is used
                self._keep(self._table, self._call(form, self._table.contents.observations), None)
        return self(observations)

    def _settle_own(self, form: FrameForm, table: OwnTable, whole: Result) -> None:
        """Find out from a few rows whether the rule draws at random, and whether it reads more than a row's state."""
        places = table.contents.places
        result = whole._replace(values=whole.values[places])
        some = sample_rows(len(places), TRIAL_ROWS)
        self.form = of_states = form.of_observations

        def ask(steps: np.ndarray, shown: FrameForm = form) -> np.ndarray:
            return self._run(shown.logged(places[steps])).values

        if reads_other_rows(partial(ask, shown=of_states), some, result.values[some]):
            is_random = False
            with suppress(Exception):
                is_random = not agree(ask(some, of_states), ask(some, of_states))
            if not is_random:
                self._keep(table, result, None)
            if of_states != form and not is_random:
                self.by_row = result
        else:
            self._keep(table, result, partial(self._call, of_states))

    def _keep(self, table: OwnTable, result: Result, ask: Callable[[batches.Batch], Result] | None) -> None:
        if ask is None and not table.contents.is_whole:
            self.doubts.append(TOO_LARGE.format(name=self.name))
        elif table.contents.is_whole and len(result.values) == len(table.contents.keys):
            self._answers = Answers(table, result, ask)
            self.by_row = None if self._answers.follow_the_state else result

    def _bare_forms(self) -> list[InputForm]:
        arrays: list[InputForm] = [_as_given, _as_matrix]
        tensors: list[InputForm] = [self._as_tensors, self._as_float_matrix]
        if self.module is not None and getattr(self.function, "__name__", "forward") in ("forward", "__call__"):
            bare = tensors + arrays
        else:
            bare = arrays + tensors if sys.modules.get("torch") else arrays
        return [partial(_shown, form, self.source) for form in bare]

    def _call(self, form: InputForm, observations: batches.Batch) -> Result:
        return self._run(form(observations))

    def _run(self, shown: object) -> Result:
        if self.module is None:
            return unpacked(self.function(shown))
        import torch

        modes = [(part, part.training) for part in self.module.modules() if hasattr(part, "training")]
        with suppress(NotImplementedError):  # an exported module keeps the mode that it was traced in
            self.module.eval()
        try:
            with torch.no_grad():
                return unpacked(self.function(shown))
        finally:
            for part, training in modes:
                part.training = training

    def _as_tensors(self, observations: batches.Batch) -> object:
        """Whole numbers stay whole, as an embedding needs them."""
        return batches.apply(lambda leaf: self._tensor(leaf, floating=leaf.dtype.kind == "f"), observations)

    def _as_float_matrix(self, observations: batches.Batch) -> object:
        return self._tensor(_as_matrix(observations), floating=True)

    def _tensor(self, values: np.ndarray, floating: bool) -> "torch.Tensor":
        import torch

        weights = torch.zeros(0)
        if self.module is not None:
            weights = next(self.module.parameters(), weights)
        return torch.tensor(values, dtype=weights.dtype if floating else torch.int64, device=weights.device)


def _shown(form: InputForm, source: Source, observations: batches.Batch) -> object:
    return form(as_logged(observations, source))


def _as_given(observations: batches.Batch) -> object:
    return observations


def _as_matrix(observations: batches.Batch) -> np.ndarray:
    """As scikit-learn wants it: a row of numbers for each observation."""
    return np.hstack([batches.as_matrix(leaf) for leaf in batches.leaves(observations)])
