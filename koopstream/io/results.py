"""Telling koopstream's own results from inputs."""

import os

RESULT_MAGIC = b"koopstream "


def is_result(path: str | os.PathLike[str]) -> bool:
    """Tell whether a file is a store or a model, which are never inputs."""
    try:
        with open(path, "rb") as file:
            return file.read(len(RESULT_MAGIC)) == RESULT_MAGIC
    except OSError:
        return False
