"""The smooth bases. Where a matrix product does most of the work, BLAS does it, and only `exponentiate` is used.

The inner loops run over the functions of one frame, and hold nothing that LLVM cannot vectorise.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from .jit import kernel

# Far tails of the Gaussians would be subnormal in the products, which some processors take very slowly.
GAUSSIAN_FLOOR = -300.0
_GROUP = 4  # features taken in one sweep over the functions
_UNDERFLOW = -746.0
_OVERFLOW = 710.0
_LOG2_E = 1 / math.log(2)
# ln 2 in two parts. The first has 32 bits, so that its multiples are exact.
_LN2_HIGH = float.fromhex("0x1.62e42feep-1")
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
# Adding this rounds to a whole number, and leaves that number plus the exponent's bias in the low bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
_MANTISSA_BITS = 52
# Highest power first. What is left out is below 0.05 ulp within ±ln(2) / 2.
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
# Likewise within ±π / 4, in the square of the angle.
_COSINE = tuple((-1) ** half / math.factorial(2 * half) for half in range(8, -1, -1))
_SINE = tuple((-1) ** half / math.factorial(2 * half + 1) for half in range(8, -1, -1))


@intrinsic
def _multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """Return left · right + addend, in one instruction where there is one."""

    def generate(context: Any, build: Any, signature: Any, arguments: Any) -> Any:
        double = arguments[0].type
        function_type = ir.FunctionType(double, [double] * 3)
        return build.call(build.module.declare_intrinsic("llvm.fmuladd", [double], function_type), arguments)

    return numba.float64(numba.float64, numba.float64, numba.float64), generate


@intrinsic
def _power_of_two(_: Any, rounded: Any) -> Any:
    """Return 2ⁿ, given n + `_ROUNDER`."""

    def generate(context: Any, build: Any, signature: Any, arguments: Any) -> Any:
        integer = context.get_value_type(numba.int64)
        bits = build.shl(build.bitcast(arguments[0], integer), integer(_MANTISSA_BITS))
        return build.bitcast(bits, arguments[0].type)

    return numba.float64(numba.float64), generate


@kernel
def exponentiate(values: np.ndarray, floor: float) -> None:
    """Replace each value by exp(max(value, floor)), within an ulp or so. NaN stays NaN."""
    floor = max(floor, _UNDERFLOW)
    for index in range(len(values)):
        value = values[index]
        value = floor if value < floor else value
        value = _OVERFLOW if value > _OVERFLOW else value
        doublings = _multiply_add(value, _LOG2_E, _ROUNDER) - _ROUNDER
        rest = _multiply_add(doublings, -_LN2_HIGH, value)
        rest = _multiply_add(doublings, -_LN2_LOW, rest)
        series = _TAYLOR[0]
        for coefficient in _TAYLOR[1:]:
            series = _multiply_add(series, rest, coefficient)
        # Two factors, since the power of two alone may be out of range where the result is not.
        first = _multiply_add(doublings, 0.5, _ROUNDER)
        second = doublings - (first - _ROUNDER) + _ROUNDER
        values[index] = series * _power_of_two(first) * _power_of_two(second)


@kernel
def cosines_and_sines(quarters: np.ndarray, out: np.ndarray) -> None:
    """Write the cosine and then the sine of each angle, which is in quarter turns. One that is not finite gives NaN."""
    for index in range(len(quarters)):
        whole = np.rint(quarters[index])
        rest, quadrant = (quarters[index] - whole) * (np.pi / 2), whole - 4 * np.floor(whole / 4)
        cosine = sine = 0.0
        for coefficient in _COSINE:
            cosine = _multiply_add(cosine, rest * rest, coefficient)
        for coefficient in _SINE:
            sine = _multiply_add(sine, rest * rest, coefficient)
        sine *= rest
        is_odd, sign = (quadrant == 1) | (quadrant == 3), -1.0 if quadrant >= 2 else 1.0
        out[2 * index] = sign * (-sine if is_odd else cosine)
        out[2 * index + 1] = sign * (cosine if is_odd else sine)


@kernel
def _is_finite(point: np.ndarray) -> bool:
    finite = True
    for value in point:
        finite &= math.isfinite(value)
    return finite


@kernel
def _subtract_squares(
    point: np.ndarray, centres: np.ndarray, scales: np.ndarray, first: int, count: int, row: np.ndarray
) -> None:
    """Subtract the squared distances along `count` features from `first` on. A constant `count` is unrolled."""
    positions, factors, along = point[first:], scales[first:], centres[first:]
    for function in range(len(row)):
        total = row[function]
        for feature in range(count):
            distance = (positions[feature] - along[feature, function]) * factors[feature]
            total -= distance * distance
        row[function] = total


@kernel
def gaussians(points: np.ndarray, centres: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    """Write exp(−|(point − centre) · scales|²). `centres` is (features, functions)."""
    grouped = len(centres) - len(centres) % _GROUP
    for frame in range(len(points)):
        row = out[frame]
        row[:] = 0.0 if _is_finite(points[frame]) else np.nan
        for first in range(0, grouped, _GROUP):
            _subtract_squares(points[frame], centres, scales, first, _GROUP, row)
        for feature in range(grouped, len(centres)):
            _subtract_squares(points[frame], centres, scales, feature, 1, row)
        exponentiate(row, GAUSSIAN_FLOOR)


@kernel
def von_mises(angles: np.ndarray, centres: np.ndarray, kappa: float, out: np.ndarray) -> None:
    """Write exp(kappa · (cos(angle − centre) − 1)). A row of `out` has the windows of each angle in turn."""
    centre_cosines, centre_sines = np.cos(centres), np.sin(centres)
    count = len(centres)
    for frame in range(len(angles)):
        for feature in range(angles.shape[1]):
            cosine, sine = np.cos(angles[frame, feature]), np.sin(angles[frame, feature])
            windows = out[frame, feature * count : (feature + 1) * count]
            for window in range(count):
                windows[window] = kappa * (cosine * centre_cosines[window] + sine * centre_sines[window] - 1)
    exponentiate(out.reshape(-1), _UNDERFLOW)
