"""Parsing rows of numbers from bytes, without the GIL.

On the blocks that a table is read in, this takes under half the CPU time of `pandas.read_csv`. It also stops at the
line and column of whatever is no number, which lets the reader pass over a repeated header and name a damaged line.
"""

from fractions import Fraction
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from .jit import kernel

# What a byte is to the parser.
PLAIN, SPACE, DELIMITER, NEWLINE = 0, 1, 2, 3
# Why the parser stopped. A column number from 0 up means that it holds no number.
DONE, COMMENT, WRONG_COUNT = -1, -2, -3
_REACH = 280
_TENS = [Fraction(10) ** power for power in range(-_REACH, _REACH + 1)]
_TENS_HIGH = np.array([float(ten) for ten in _TENS])
_TENS_LOW = np.array([float(ten - Fraction(float(ten))) for ten in _TENS])
_HASH, _AT, _AMPERSAND, _QUOTE, _BLANK, _PLUS, _MINUS, _ZERO, _NINE, _CR, _LF = b'#@&" +-09\r\n'
# Words as numbers, which a kernel can compare: the letters are the digits 1 to 26 in base 32.
_NAN, _NA, _TRUE, _FALSE, _INF, _INFINITY = (
    sum((letter & 31) << 5 * place for place, letter in enumerate(reversed(word)))
    for word in (b"nan", b"na", b"true", b"false", b"inf", b"infinity")
)


@intrinsic
def _fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    return numba.float64(a, b, c), lambda context, build, signature, arguments: build.fma(*arguments)


@kernel
def _scale(digits: np.uint64, power: int) -> float:
    """Return digits × 10^power: exactly rounded by one operation where that suffices, else in double-double."""
    high = np.float64(digits)
    if digits < np.uint64(1 << 53) and -22 <= power <= 22:
        return high * _TENS_HIGH[_REACH + power] if power >= 0 else high / _TENS_HIGH[_REACH - power]
    if digits == 0:
        return 0.0
    beyond = power - max(-_REACH, min(power, _REACH))
    ten, ten_low = _TENS_HIGH[_REACH + power - beyond], _TENS_LOW[_REACH + power - beyond]
    low, product = np.float64(np.int64(digits - np.uint64(high))), high * ten
    return (product + (_fused(high, ten, -product) + (high * ten_low + low * ten))) * 10.0 ** float(beyond)


@kernel
def _special(data: np.ndarray, at: int) -> tuple[float, int]:
    """Read nan, NA, inf, infinity, true or false, in any case. Return the value and its end, or `at` for none."""
    word, end = 0, at
    while 97 <= data[end] | 32 <= 122 and end - at < 9:  # a letter of either case
        word, end = 32 * word + (data[end] & 31), end + 1
    if word in (_NAN, _NA):
        return np.nan, end
    if word in (_TRUE, _FALSE):
        return (1.0 if word == _TRUE else 0.0), end
    return (np.inf, end) if word in (_INF, _INFINITY) else (0.0, at)


@kernel
def parse(
    data: np.ndarray,
    position: int,
    kinds: np.ndarray,
    point: int,
    delimited: bool,
    empty_rows: int,
    targets: np.ndarray,
    out: np.ndarray,
    row: int,
) -> tuple[int, int, int, int]:
    """Fill `out` from `row` on with the lines of `data` from `position` on; `data` ends in a newline.

    Column c goes to `out[:, targets[c]]`, or nowhere if that is −1. A line without a value is passed over if
    `empty_rows` is 0. From 1 on it is a row of NaN if it has all its fields, and from 2 on even if it is blank.
    Return the next row, the start of the line not taken, the lines passed, and why it stopped.
    """
    one, at, lines = np.uint64(1), np.uint64(position), 0
    while at < len(data) and row < len(out):
        line, column, filled, has_fields = at, 0, False, False
        while True:
            while kinds[data[at]] == SPACE:
                at += one
            byte = data[at]
            if (byte == _HASH and not delimited) or (column == 0 and byte in (_HASH, _AT, _AMPERSAND)):
                if column == 0:
                    return row, np.int64(line), lines, COMMENT
                while kinds[data[at]] != NEWLINE:
                    at += one
                byte = data[at]
            if kinds[byte] == NEWLINE and not delimited:
                break
            target = targets[column] if column < len(targets) else -1
            quoted = byte == _QUOTE
            if kinds[byte] >= DELIMITER or (quoted and data[at + one] == _QUOTE):
                at += np.uint64(2 * quoted)
                has_fields |= quoted or column > 0
                if target >= 0:
                    out[row, target] = np.nan
            elif target < 0:
                if column >= len(targets):
                    return row, np.int64(line), lines, WRONG_COUNT
                filled, inside = True, False
                while kinds[data[at]] != NEWLINE and (inside or kinds[data[at]] < (DELIMITER if delimited else SPACE)):
                    inside ^= data[at] == _QUOTE
                    at += one
            else:
                filled = True
                at += np.uint64(quoted)
                while quoted and data[at] == _BLANK:
                    at += one
                negative = data[at] == _MINUS
                at += np.uint64(negative or data[at] == _PLUS)
                digits, power, seen, past_point = np.uint64(0), 0, False, False
                while True:
                    digit = np.uint64(data[at]) - np.uint64(_ZERO)
                    if digit < 10:
                        seen = True
                        if digits < np.uint64(10**18):
                            digits, power = digits * np.uint64(10) + digit, power - past_point
                        else:
                            power += not past_point
                    elif data[at] == point and not past_point and (quoted or kinds[point] == PLAIN):
                        past_point = True
                    else:
                        break
                    at += one
                if seen and (data[at] | 33) == 101:  # "e", or Fortran's "d"
                    at += one
                    sign, exponent = -1 if data[at] == _MINUS else 1, 0
                    at += np.uint64(data[at] == _MINUS or data[at] == _PLUS)
                    seen = _ZERO <= data[at] <= _NINE
                    while _ZERO <= data[at] <= _NINE:
                        exponent, at = min(10 * exponent + data[at] - _ZERO, 9999), at + one
                    power += sign * exponent
                if seen:
                    value = _scale(digits, power)
                else:
                    value, end = _special(data, np.int64(at))
                    seen, at = end > at and digits == 0 and not past_point, np.uint64(end)
                while quoted and data[at] == _BLANK:
                    at += one
                if quoted and data[at] == _QUOTE:
                    quoted, at = False, at + one
                if not seen or quoted or kinds[data[at]] == PLAIN:
                    return row, np.int64(line), lines, column
                out[row, target] = -value if negative else value
            column += 1
            if delimited:
                while kinds[data[at]] == SPACE:
                    at += one
                if kinds[data[at]] == NEWLINE:
                    break
                if kinds[data[at]] != DELIMITER:
                    return row, np.int64(line), lines, column - 1
                at += one
        if filled and column < len(targets):
            return row, np.int64(line), lines, WRONG_COUNT
        if not filled and (empty_rows > 1 or (empty_rows and has_fields and column == len(targets))):
            out[row], filled = np.nan, True
        at += one
        if data[at - one] == _CR and at < len(data) and data[at] == _LF:
            at += one
        row, lines = row + filled, lines + 1
    return row, np.int64(at), lines, DONE
