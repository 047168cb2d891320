"""Arrays for a kernel's own use, which start on a cache line.

Numba compiles `np.empty` and `np.zeros` anew for each type and number of axes. These cost nothing to compile.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_CACHE_LINE = 64


def allocated(context: Any, build: ir.IRBuilder, kind: types.Array, shape: list[ir.Value]) -> Any:
    """Emit the allocation of a C-ordered array."""
    array = context.make_array(kind)(context, build)
    strides = [cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in reversed(shape):
        strides.insert(0, build.mul(strides[0], length))
    owner = context.nrt.meminfo_alloc_aligned(build, strides[0], _CACHE_LINE)
    data = build.bitcast(context.nrt.meminfo_data(build, owner), array.data.type)
    context.populate_array(array, data=data, shape=shape, strides=strides[1:], itemsize=strides[-1], meminfo=owner)
    return array


def _maker(is_zeroed: bool) -> Any:
    @intrinsic
    def make(_: Any, shape: Any, dtype: Any) -> Any:
        is_tuple = isinstance(shape, types.BaseTuple)
        kind = types.Array(dtype.dtype, len(shape) if is_tuple else 1, "C")

        def generate(context: Any, build: ir.IRBuilder, _: Any, values: Any) -> ir.Value:
            array = allocated(context, build, kind, cgutils.unpack_tuple(build, values[0]) if is_tuple else [values[0]])
            if is_zeroed:
                cgutils.memset(build, array.data, build.mul(array.nitems, array.itemsize), 0)
            return array._getvalue()

        return kind(types.UniTuple(types.intp, kind.ndim) if is_tuple else types.intp, dtype), generate

    return make


empty, zeros = _maker(is_zeroed=False), _maker(is_zeroed=True)  # each takes a shape and a type
