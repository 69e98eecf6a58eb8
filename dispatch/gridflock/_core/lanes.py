"""Two vector instructions that numba does not choose by itself. Neither checks its bounds."""

from typing import Any

from llvmlite import ir  # type: ignore[import-untyped, unused-ignore]
from numba import types
from numba.extending import intrinsic, overload

from gridflock._kernel import Floats

LINE = 8
"""The floats in a cache line."""


def add_pair(target: Floats, at: Any, source: Floats, first: Any) -> None:
    """Add two neighbouring values to two others, in one instruction."""
    target[at : at + 2] += source[first : first + 2]


def stream_line(target: Floats, at: Any, source: Floats, first: Any) -> None:
    """Write a whole cache line of `target`, without first fetching what it held."""
    target[at : at + LINE] = source[first : first + LINE]


def _pointers(context: Any, builder: Any, signature: Any, values: Any, lanes: int) -> list[Any]:
    vector, found = ir.VectorType(ir.DoubleType(), lanes).as_pointer(), []
    for place in (0, 2):
        array = context.make_array(signature.args[place])(context, builder, values[place])
        found.append(builder.bitcast(builder.gep(array.data, [values[place + 1]]), vector))
    return found


def _adding(context: Any, builder: Any, signature: Any, values: Any) -> None:
    target, source = _pointers(context, builder, signature, values, 2)
    total = builder.fadd(builder.load(target, align=8), builder.load(source, align=8))
    builder.store(total, target, align=8)


def _streaming(context: Any, builder: Any, signature: Any, values: Any) -> None:
    target, source = _pointers(context, builder, signature, values, LINE)
    store = builder.store(builder.load(source, align=8), target, align=8 * LINE)
    store.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))


def _compile_as(function: Any, generate: Any) -> None:
    def typed(_: Any, target: Any, at: Any, source: Any, first: Any) -> Any:
        return types.void(target, at, source, first), generate

    instruction = intrinsic(typed)
    overload(function, inline="always")(
        lambda target, at, source, first: (
            lambda target, at, source, first: instruction(target, at, source, first)
        )
    )


_compile_as(add_pair, _adding)
_compile_as(stream_line, _streaming)
