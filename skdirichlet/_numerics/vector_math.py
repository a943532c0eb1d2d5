"""Branch-free `exp` and `log` for kernels.

A call into the C library stops a loop from vectorising, and Numba's wheels carry no vector
versions. These are accurate to a few units in the last place.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from skdirichlet._numerics.compile import inlined

_LOG2 = math.log(2.0)
_LOG2_HEAD = 0.693145751953125  # few enough bits that its multiples are exact
_LOG2_TAIL = 1.4286068203094173e-06
_EXP_SERIES = tuple(1.0 / math.factorial(power) for power in range(13, -1, -1))
_ATANH_SERIES = tuple(2.0 / power for power in range(19, 0, -2))
_MANTISSA = (1 << 52) - 1
_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of sqrt(1/2)


def _reinterpret(source: Any, target: Any) -> Any:
    @intrinsic
    def cast(typing_context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return cast


_bits = _reinterpret(types.float64, types.int64)
_from_bits = _reinterpret(types.int64, types.float64)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    # Numba lets the compiler reorder every call, and every operation that has no flags of its own.
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


def _fused(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _multiply_add(builder, *arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


# a * b + c, fused where the processor can, and never reordered with its neighbours.
multiply_add: Any = intrinsic(_fused)


def _maximum(typing_context: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = arguments[0].type
        kind = ir.FunctionType(double, [double] * 2)
        function = builder.module.declare_intrinsic("llvm.maxnum", [double], kind)
        return builder.call(function, arguments, fastmath=("nnan", "nsz"))

    return types.float64(types.float64, types.float64), generate


# max(a, b) in a form that a loop can reduce in vectors. Given a NaN it may return either number, so
# it serves only to find a level for `exp(value - level)`, through which that NaN comes out anyway.
greater: Any = intrinsic(_maximum)


def _unrolled(typing_context: Any, coefficients: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = [builder.extract_value(arguments[0], at) for at in range(len(coefficients))][::-1]
        power = arguments[1]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            joined = [_multiply_add(builder, high, power, low) for low, high in pairs]
            terms, power = joined + terms[2 * len(joined) :], builder.fmul(power, power)
        return terms[0]

    return types.float64(coefficients, types.float64), generate


# polynomial(coefficients, x), highest power first, by Estrin's scheme: its steps can overlap.
polynomial: Any = intrinsic(_unrolled)


@inlined
def exp(x: float) -> float:
    """exp(x). It is 0 below -700, and stops growing at 700."""
    clipped = -700.0 if x < -700.0 else (700.0 if x > 700.0 else x)
    # Adding 1.5 * 2^52 rounds to a whole number, and leaves it in the low bits.
    shifted = multiply_add(clipped, 1.0 / _LOG2, 6755399441055744.0)
    power = float(np.int32(_bits(shifted)))
    rest = multiply_add(power, -_LOG2_TAIL, multiply_add(power, -_LOG2_HEAD, clipped))
    value = polynomial(_EXP_SERIES, rest) * _from_bits((_bits(shifted) + 1023) << 52)
    return 0.0 if x < -700.0 else value


@inlined
def log(x: float) -> float:
    """log(x), for a positive and normal x. It is NaN for NaN and for infinity."""
    bits = _bits(x) - _ROOT_HALF
    mantissa = _from_bits((bits & _MANTISSA) + _ROOT_HALF)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    rest = multiply_add(x, 0.0, ratio * polynomial(_ATANH_SERIES, ratio * ratio))
    return multiply_add(float(np.int32(bits >> 52)), _LOG2, rest)
