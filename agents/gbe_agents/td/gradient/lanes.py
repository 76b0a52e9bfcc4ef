"""Several learners side by side, as one number to compiled code.

An array whose last axis holds the lanes is passed through `packed`. `get` then reads all lanes of an entry as one
`Lanes` value, which is a vector to the processor, and which mixes with plain numbers in arithmetic. From an array that
is not packed, or that has one lane, `get` reads a plain number. So the same code serves one learner and many.
"""

import math
import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_jitable,
    register_model,
    type_callable,
)

from gbe_agents.td.traces.rows import FAST
from gbe_gym.data.checks import plain

inlined = register_jitable(fastmath=FAST, error_model="numpy", forceinline=True, _nrt=False)
ALIGNMENT = 64  # bytes, so that no vector straddles two lines of the cache


def zeros(*shape: int, dtype: type = np.float64) -> np.ndarray:
    return _aligned(np.zeros, shape, dtype)


def _aligned(allocate: Callable[..., np.ndarray], shape: tuple[int, ...], dtype: type) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = allocate(size + ALIGNMENT, np.uint8)
    first = -room.ctypes.data % ALIGNMENT
    return room[first : first + size].view(dtype).reshape(shape)


def packed(array: np.ndarray) -> np.ndarray:
    """Return a view in which each entry is a record of the lanes, which were the last axis."""
    return (array if array.shape[-1] == 1 else array.view(_record(array.dtype, array.shape[-1])))[..., 0]


def in_blocks(by_lane: np.ndarray, width: int, dtype: type = np.float64) -> np.ndarray:
    """From shape (lanes, ...) to (blocks, ..., width). Spare lanes hold zeros."""
    blocks = _aligned(np.empty, (-(-len(by_lane) // width), *by_lane.shape[1:], width), dtype)
    _fill(blocks.reshape(len(blocks), -1, width), plain(by_lane, dtype).reshape(len(by_lane), -1))
    return blocks


@njit(cache=True)
def _fill(blocks: np.ndarray, rows: np.ndarray) -> None:
    """NumPy transposes long rows several times more slowly."""
    width = blocks.shape[2]
    for number, block in enumerate(blocks):
        own = rows[number * width : (number + 1) * width]
        for entry in range(rows.shape[1]):
            for lane in range(len(own)):
                block[entry, lane] = own[lane, entry]
            for lane in range(len(own), width):
                block[entry, lane] = 0


def by_lane(blocks: np.ndarray, count: int) -> np.ndarray:
    """The inverse of `in_blocks`, for the first `count` lanes. It may be a view."""
    lanes = blocks.transpose(0, -1, *range(1, blocks.ndim - 1))
    return lanes.reshape(len(blocks) * blocks.shape[-1], *blocks.shape[1:-1])[:count]


@cache
def _record(dtype: np.dtype, width: int) -> np.dtype:
    return np.dtype([("lanes", dtype, (width,))])


class Lanes(types.Type):
    """`width` floats; or the outcomes of as many comparisons, which only `where` and `anywhere` take."""

    def __init__(self, kind: types.Type, width: int) -> None:
        self.kind, self.width = kind, width
        super().__init__(f"Lanes({kind}, {width})")

    def unify(self, context: Any, other: types.Type) -> "Lanes | None":
        """A variable may start as a plain number, such as a sum at 0, and go on as lanes."""
        return self if (other == types.boolean if self.kind == types.boolean else _is_number(other)) else None

    def can_convert_from(self, context: Any, other: types.Type) -> Conversion | None:
        return Conversion.safe if self.unify(context, other) else None


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.kind).get_value_type(), lanes.width))


def _is_number(kind: types.Type) -> bool:
    return isinstance(kind, types.Float | types.Integer)


@lower_cast(types.Number, Lanes)
def _spread(context: Any, builder: Any, source: types.Type, lanes: Lanes, number: Any) -> Any:
    empty = context.get_value_type(lanes)(ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, number, source, lanes.kind), cgutils.int32_t(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(cgutils.int32_t, lanes.width)(None))


def _common(*kinds: types.Type) -> Lanes | None:
    """Return the lanes among some operands, if the others are plain numbers."""
    lanes = {kind for kind in kinds if not _is_number(kind)}
    found = lanes.pop() if len(lanes) == 1 else None
    return found if isinstance(found, Lanes) and found.kind != types.boolean else None


def _define(functions: list[Any], operands: int, emit: Callable[..., Any], compares: bool = False) -> None:
    """Let some functions take lanes. `emit` writes the instruction, given a builder and the operands as vectors."""

    def result(*kinds: types.Type) -> Lanes | None:
        lanes = _common(*kinds)
        return Lanes(types.boolean, lanes.width) if lanes and compares else lanes

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _common(*signature.args)
        vectors = [context.cast(builder, *pair, lanes) for pair in zip(values, signature.args, strict=True)]
        return emit(builder, *vectors)

    typer = (lambda one: result(one)) if operands == 1 else (lambda one, other: result(one, other))
    forms = [(Lanes,)] if operands == 1 else [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)]
    for function in functions:
        type_callable(function)(lambda context: typer)
        for form in forms:
            lower_builtin(function, *form)(lower)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = vectors[0].type
        full_name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
        signature = ir.FunctionType(kind, [kind] * len(vectors))
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), vectors)

    return emit


def _compare(sign: str) -> Callable[..., Any]:
    compare = ir.IRBuilder.fcmp_unordered if sign == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, one, other: compare(builder, sign, one, other)


def _prefer(sign: str) -> Callable[..., Any]:
    """As Python's `min` and `max`, which pass over a NaN in second place."""
    return lambda builder, one, other: builder.select(builder.fcmp_ordered(sign, other, one), other, one)


_define([operator.add, operator.iadd], 2, ir.IRBuilder.fadd)
_define([operator.sub, operator.isub], 2, ir.IRBuilder.fsub)
_define([operator.mul, operator.imul], 2, ir.IRBuilder.fmul)
_define([operator.truediv, operator.itruediv], 2, ir.IRBuilder.fdiv)
_define([operator.pow], 2, _llvm("pow"))
_define([operator.neg], 1, ir.IRBuilder.fneg)
_define([abs, np.abs], 1, _llvm("fabs"))
_define([math.sqrt, np.sqrt], 1, _llvm("sqrt"))
_define([min, np.fmin], 2, _prefer("<"))
_define([max], 2, _prefer(">"))
for _function, _sign in {operator.gt: ">", operator.le: "<=", operator.ne: "!="}.items():
    _define([_function], 2, _compare(_sign), compares=True)


def _entry(context: Any, builder: Any, array: types.Array, value: Any, index: types.Type, position: Any) -> Any:
    """Return the address of `value[position]`. Positions are never negative."""
    kinds = list(index) if isinstance(index, types.BaseTuple) else [index]
    parts = cgutils.unpack_tuple(builder, position) if isinstance(index, types.BaseTuple) else [position]
    indices = [context.cast(builder, *pair, types.intp) for pair in zip(parts, kinds, strict=True)]
    address = cgutils.get_item_pointer(
        context, builder, array, context.make_array(array)(context, builder, value), indices
    )
    return builder.bitcast(address, context.get_value_type(_held_by(array)).as_pointer())


def _held_by(array: types.Array) -> types.Type:
    if not isinstance(array.dtype, types.Record):
        return array.dtype
    field = array.dtype.typeof("lanes")
    return Lanes(field.dtype, field.shape[0])


@intrinsic
def get(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]`"""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_entry(context, builder, array, values[0], index, values[1]), align=4)

    return _held_by(array)(array, index), emit


@intrinsic
def put(typing: Any, array: Any, index: Any, number: Any) -> Any:
    """`array[index] = number`"""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        stored = context.cast(builder, values[2], number, _held_by(array))
        builder.store(stored, _entry(context, builder, array, values[0], index, values[1]), align=4)

    return types.none(array, index, number), emit


@inlined
def add(array: np.ndarray, index: Any, number: Any) -> None:
    """`array[index] += number`"""
    put(array, index, get(array, index) + number)


@intrinsic
def where(typing: Any, condition: Any, one: Any, other: Any) -> Any:
    """`one if condition else other`, lane by lane."""
    kind = _common(one, other) or types.float64

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(*values)

    return kind(condition, kind, kind), emit


@intrinsic
def anywhere(typing: Any, condition: Any) -> Any:
    """Whether a comparison holds in any lane."""
    bits = ir.IntType(getattr(condition, "width", 1))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return types.boolean(condition), emit


@intrinsic
def may_count(typing: Any, number: Any) -> Any:
    """Whether a plain number is other than 0. Lanes are taken to be, since using them is as quick as looking."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.true_bit if isinstance(number, Lanes) else context.is_true(builder, number, values[0])

    return types.boolean(number), emit
