"""A SIMD vector of float32 for Numba.

Numba's own vectoriser leaves long scalar tails on rows of 28 or 50 units and will not keep a tile
of a matrix product in registers. LLVM lowers these vectors to whatever the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

# Numba passes an intrinsic its first argument, which a type checker would ask callers for.
intrinsic: Any = extending.intrinsic


def _has_wide_registers() -> bool:
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot ask every platform
        return False


LANES = 16 if _has_wide_registers() else 8

_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def _broadcast(builder: Any, scalar: Any) -> Any:
    lanes = ir.VectorType(scalar.type, LANES)
    first = builder.insert_element(lanes(ir.Undefined), scalar, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, LANES)([0] * LANES))


def _first_lanes(builder: Any, count: Any) -> Any:
    positions = ir.VectorType(_INT, LANES)(list(range(LANES)))
    return builder.icmp_signed("<", positions, _broadcast(builder, builder.trunc(count, _INT)))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


@intrinsic
def splat(_: Any, scalar: Any) -> Any:
    """One number in every lane."""
    return _vector(types.float32), lambda context, builder, signature, args: _broadcast(builder, args[0])


@intrinsic
def splat_at(_: Any, array: Any, offset: Any) -> Any:
    """The number at a flat offset, in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return _broadcast(builder, builder.load(builder.gep(data, [args[1]])))

    return _vector(array, types.int64), emit


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=4, typ=_VECTOR)

    return _vector(array, types.int64), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=4)

    return types.void(array, types.int64, _vector), emit


@intrinsic
def load_first(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """Read at most `count` numbers. The other lanes are zero, and their memory is not touched."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, mask = _address(context, builder, array, *args[:2]), _first_lanes(builder, args[2])
        return _call(builder, f"llvm.masked.load.v{LANES}f32.p0", _VECTOR, address, _INT(4), mask, _VECTOR(None))

    return _vector(array, types.int64, types.int64), emit


@intrinsic
def store_first(_: Any, array: Any, offset: Any, count: Any, value: Any) -> Any:
    """Write at most `count` numbers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, *args[:2])
        # Without AVX-512, a masked store takes AMD's processors as long as twenty plain ones.
        with builder.if_else(builder.icmp_signed(">=", args[2], args[2].type(LANES))) as (whole, partial):
            with whole:
                builder.store(args[3], address, align=4)
            with partial:
                mask = _first_lanes(builder, args[2])
                _call(builder, f"llvm.masked.store.v{LANES}f32.p0", ir.VoidType(), args[3], address, _INT(4), mask)

    return types.void(array, types.int64, types.int64, _vector), emit


@intrinsic
def clamp(_: Any, value: Any, low: Any, high: Any) -> Any:
    """NaN passes through, so that a diverged rollout stays visible."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        raised = builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[1], args[0])
        return builder.select(builder.fcmp_ordered(">", raised, args[2]), args[2], raised)

    return _vector(_vector, _vector, _vector), emit


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, f"llvm.sqrt.v{LANES}f32", _VECTOR, args[0])

    return _vector(_vector), emit


def _define(python_operator: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=["contract"])

        return _vector(_vector, _vector), emit

    @overload(python_operator)
    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 - Numba compares annotations
        return (lambda left, right: apply(left, right)) if left == right == _vector else None


for _operator, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _operator), _instruction)
