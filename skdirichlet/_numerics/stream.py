"""Random numbers inside kernels that are called tens of thousands of times a second.

Numba takes about 10 microseconds to unpack a NumPy `Generator`, as long as a whole step on a small
table. A `Stream` is two addresses from that generator's documented ctypes interface: it costs
nothing to pass, and advances the same state.
"""

from __future__ import annotations

import ctypes
import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from skdirichlet._numerics.compile import inlined, lean_kernel

_NEXT_DOUBLE = ctypes.cast(np.random.PCG64(0).ctypes.next_double, ctypes.c_void_p).value or 0


class Stream(NamedTuple):
    """Valid only in this process, and while its generator lives."""

    function: int
    state: int


def stream_of(rng: np.random.Generator) -> Stream:
    """The stream of a generator made by `np.random.default_rng`."""
    assert type(rng.bit_generator) is np.random.PCG64
    return Stream(_NEXT_DOUBLE, rng.bit_generator.ctypes.state_address)


def caller_of(signature: Any) -> Any:
    """`call(address, arguments)`, for kernels: run the C function of that signature."""

    def call(typing_context: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, called: Any, values: Any) -> Any:
            pointer = types.ExternalFunctionPointer(signature, lambda _: 0)
            function = builder.inttoptr(values[0], context.get_function_pointer_type(pointer))
            passed = [
                context.cast(builder, builder.extract_value(values[1], at), given, wanted)
                for at, (given, wanted) in enumerate(zip(arguments, signature.args, strict=True))
            ]
            return builder.call(function, passed)

        return signature.return_type(types.intp, arguments), generate

    return intrinsic(call)


_next_double = caller_of(types.float64(types.intp))


@inlined
def uniform(stream: Stream) -> float:
    """Uniform on [0, 1)."""
    return _next_double(stream.function, (stream.state,))


@inlined
def accept(stream: Stream, log_ratio: float) -> bool:
    """Metropolis's rule. It refuses NaN."""
    return log_ratio >= 0.0 or uniform(stream) < math.exp(log_ratio)


@lean_kernel
def normal(stream: Stream) -> float:
    """Standard normal, as a ratio of uniforms. Two ellipses spare the log (Leva 1992)."""
    while True:
        u, v = 1.0 - uniform(stream), 1.7156 * (uniform(stream) - 0.5)
        across, up = u - 0.449871, abs(v) + 0.386595
        radius = across * across + up * (0.196 * up - 0.25472 * across)
        if radius < 0.27597 or (radius < 0.27846 and v * v < -4.0 * u * u * math.log(u)):
            return v / u


@lean_kernel
def gamma(stream: Stream, shape: float) -> float:
    """Gamma with rate 1 (Marsaglia and Tsang 2000)."""
    boost = 1.0
    if shape < 1.0:
        boost = math.exp(math.log(1.0 - uniform(stream)) / shape)
        shape += 1.0
    centre = shape - 1.0 / 3.0
    while True:
        x = normal(stream)
        root = 1.0 + x / math.sqrt(9.0 * centre)
        cube, square, u = root * root * root, x * x, uniform(stream)
        if u < 1.0 - 0.0331 * square * square or (
            cube > 0.0 and u < math.exp(0.5 * square + centre * (1.0 - cube + math.log(cube)))
        ):
            return boost * centre * cube
