"""Pickles, which are recognised only to be refused: loading one runs whatever it holds."""

from ..base.errors import InputError
from .file import File

_PROTOCOLS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")


def check_not_pickle(file: File) -> None:
    if file.name.lower().endswith((".pkl", ".pickle")) or file.head.startswith(_PROTOCOLS):
        raise InputError(f"{file.name} is a pickle, which is never loaded. Save the arrays with numpy.savez instead.")
