"""From an algorithm's function to its compiled loops."""

import hashlib
import inspect
import numbers
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np
from numba import njit, types
from numba.core.errors import NumbaError

from gbe_agents.td.gradient import algorithms
from gbe_agents.td.gradient.algorithms import Move, Step
from gbe_agents.td.gradient.lanes import Lanes, inlined
from gbe_agents.td.gradient.layout import Form, Switches
from gbe_agents.td.gradient.loop import make_loop
from gbe_agents.td.traces.rows import FAST, Sparse, Table

TRIALS = 32  # steps of made-up numbers
OF_TRACE = ("e_x", "z_x", "e_e", "e_phi", "next_carry")


class Update:
    """An algorithm's function, and what made-up steps show of it.

    Attributes:
        has_x: Whether it moves second weights.
        is_arithmetic: Whether it takes the numbers of many lanes at once. One that branches on them does not.
        needs_ratio: Whether it leaves theta alone, and makes no use of the trace, at a step whose ratio is 0.
        rests_without_ratio: Whether it moves nothing at all there.
        rests_without_interest: Whether, with no interest and no trace, it only lets x decay by the step sizes.
        fingerprint: Its moves at one step, by which a saved agent recognises it.
    """

    def __init__(self, function: Callable[[Step], Any]) -> None:
        self.is_ours = function.__module__ == algorithms.__name__
        self.function = function if self.is_ours else inlined(_copy(function))
        self._loops: dict[tuple[Any, ...], Callable[..., int]] = {}
        self.is_arithmetic = self.is_ours or _takes_lanes(self.function)
        ordinary = self._moves()
        self.has_x = ordinary.shape[1] == 2
        self.fingerprint = ordinary[0].ravel()
        if ordinary[:, 0, 3].any():
            raise ValueError("update gives theta a decay, which is for x alone. To keep theta small, pass radius=.")
        unweighted = self._moves(rho=0, delta=0, next_carry=0)
        untraced = self._moves(rho=0, delta=0, **dict.fromkeys(OF_TRACE, 0))
        is_busy = unweighted[..., 0].any() or unweighted[:, 0].any() or not np.array_equal(unweighted, untraced)
        idle = self._moves(interest=0, phi_x=0, **dict.fromkeys(OF_TRACE[:4], 0))
        blank = self._moves(**dict.fromkeys(set(Step._fields) - {"alpha", "eta", "beta"}, 0))
        self.needs_ratio = self.is_arithmetic and not is_busy  # no trial can be sure to reach every branch
        self.rests_without_ratio = self.needs_ratio and not unweighted.any()
        self.rests_without_interest = (
            self.is_arithmetic and not idle[..., 1:3].any() and np.array_equal(idle[..., 3], blank[..., 3])
        )

    def loop(self, form: Form, switches: Switches, table: Table, *arrays: np.ndarray) -> Callable[..., int]:
        """Return the loop for a table and for those arrays that may be packed or not."""
        fixed = tuple(switch and form.is_lean for switch in switches)
        key = form, fixed, isinstance(table, Sparse), *(array.dtype for array in arrays)
        if key not in self._loops:
            loop = make_loop(self.function, tuple(form), fixed)
            # Numba's cache can mix up the forms of one name that several processes compile at once.
            loop.__qualname__ = f"{self.function.__name__}_{hashlib.sha256(repr(key).encode()).hexdigest()[:12]}"
            self._loops[key] = njit(loop, cache=self.is_ours, fastmath=FAST, error_model="numpy", _nrt=False)
        return self._loops[key]

    def _moves(self, **fixed: float) -> np.ndarray:
        """Return them at the made-up steps, shape (steps, 1 or 2, 4)."""
        rng = np.random.default_rng(0)
        steps = np.exp(rng.normal(-1, 2, (TRIALS, len(Step._fields))))
        for name in ("delta", "e_x", "phi_x", "z_x", "e_phi"):
            steps[:, Step._fields.index(name)] *= rng.choice([-1, 1], TRIALS)
        found = []
        for step in steps:
            with np.errstate(all="ignore"):
                moves = self.function(Step(*step)._replace(**{name: np.float64(n) for name, n in fixed.items()}))
            found.append([moves] if isinstance(moves, Move) else moves)
        return np.array(found)


_UPDATES: dict[Any, Update] = {}


def update_of(given: Callable[[Step], Any]) -> Update:
    """Compiling freezes the numbers that a function reads from outside, so a change in those makes a new `Update`."""
    function = getattr(given, "py_func", given)
    if not isinstance(function, FunctionType):
        raise ValueError(f"update must be a plain function of one step; got {given!r}.")
    key: Any = function
    if function.__module__ != algorithms.__name__:
        outside = inspect.getclosurevars(function)
        read = *outside.nonlocals.values(), *outside.globals.values()
        key = function.__code__, function.__defaults__, *(_as_key(one) for one in read)
    if key not in _UPDATES:
        _UPDATES[key] = Update(function)
    return _UPDATES[key]


def _as_key(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tobytes()
    return value if isinstance(value, numbers.Number) or callable(value) else repr(value)


def _copy(function: Any) -> FunctionType:
    """Numba compiles a function once, so each set of outside numbers needs a function of its own."""
    cells = tuple(type(cell)(cell.cell_contents) for cell in function.__closure__ or ())
    return FunctionType(function.__code__, dict(function.__globals__), "update", function.__defaults__, cells)


def _takes_lanes(function: Callable[[Step], Any]) -> bool:
    """Refuse one that cannot be compiled even for plain numbers, or that returns something else than moves."""

    def result(kind: types.Type) -> types.Type:
        trial = njit(lambda step: function(step), _nrt=False)
        trial.compile((types.NamedUniTuple(kind, len(Step._fields), Step),))
        return trial.nopython_signatures[0].return_type

    try:
        moves: Any = result(types.float64)
    except NumbaError as error:
        raise ValueError(
            f"update cannot be compiled. It may use arithmetic, if, math and move, and a step has "
            f"{', '.join(Step._fields)}. A function that it calls needs @numba.njit. Numba says: {error}"
        ) from None
    parts = list(moves) if isinstance(moves, types.BaseAnonymousTuple) and len(moves) == 2 else [moves]
    if not all(getattr(part, "instance_class", None) is Move for part in parts):
        raise ValueError("update must return move(...) for theta, or a pair of them for theta and x.")
    try:
        result(Lanes(types.float32, 8))
    except NumbaError:
        return False
    return True
