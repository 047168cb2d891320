"""The list of windows or temperatures that `koopstream ensembles` takes."""

import os
import re
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from ..io.content import Content, TextFile
from ..io.tables.dialect import is_number, rows_of_fields

_LARGEST = 10_000_000  # bytes
_SPRING = re.compile(r"spring|force|const|kappa|stiff|^r?k(?![a-z])|^fc", re.IGNORECASE)
_CENTRE = re.compile(r"cent(re|er)|^at(?![a-z])|position|init|^[rx]0", re.IGNORECASE)


class Listed(NamedTuple):
    paths: list[str]
    numbers: np.ndarray  # a row for each


def _is_entry(fields: list[str]) -> bool:
    return len(fields) > 1 and sum(not is_number(field) for field in fields) <= 1 and any(map(is_number, fields))


def _value(field: str) -> float:
    try:
        return float(field.replace(",", ".").lower().replace("d", "e"))
    except ValueError:
        return np.nan  # such as "NA", which is refused with the other numbers that are not finite


def _springs_last(numbers: np.ndarray, header: list[str]) -> np.ndarray:
    """Put the columns in the documented order, where a header says which is which."""
    is_spring = [_SPRING.search(name) is not None and _CENTRE.search(name) is None for name in header]
    if len(header) != numbers.shape[1] or 2 * sum(is_spring) != len(header):
        return numbers
    return numbers[:, np.argsort(is_spring, kind="stable")]


def read_list(path: str) -> Listed:
    """Each line has a file, which is looked for beside the list and then from here, and some numbers."""
    content = Content(path, path, "")
    with content.reading():
        file = TextFile.of(content)
        lines = [file.decode(line) for line in file.read(0, _LARGEST).splitlines()]
    quoted = [re.sub(r"^\s*'([^']*)'", r'"\1"', line) for line in lines]  # as in a shell
    paths, rows, header = list[str](), list[list[float]](), list[str]()
    lines_of_files: dict[str, int] = {}
    for number, fields in rows_of_fields(quoted).items():
        column = next((k for k, field in enumerate(fields) if not is_number(field)), 0)
        name, values = fields[column], fields[:column] + fields[column + 1 :]
        found = next(filter(os.path.isfile, [os.path.join(os.path.dirname(path), name), name]), None)
        if not (paths or found or _is_entry(fields)):  # a title, or the header
            header = fields
            continue
        if not _is_entry(fields) or (rows and len(values) != len(rows[0])):
            raise InputError(
                f"Line {number + 1} of {path} is not a file and its numbers, like the others. Write such as "
                "'COLVAR.0 1.5 500', or start the line with #."
            )
        if found is None:
            raise InputError(f"Line {number + 1} of {path} names {name}, which is not there. Check the path.")
        if (first := lines_of_files.setdefault(os.path.realpath(found), number)) != number:
            raise InputError(f"Lines {first + 1} and {number + 1} of {path} both name {name}. List each file once.")
        header = header if paths else header[:column] + header[column + 1 :]
        paths.append(found)
        rows.append([_value(field) for field in values])
    if not paths:
        raise InputError(f"{path} lists no files. Write a line for each run, such as 'COLVAR.0 1.5 500'.")
    return Listed(paths, _springs_last(np.array(rows), header))
