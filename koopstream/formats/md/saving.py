"""Writing a few structures, in any format that mdtraj writes."""

import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from ...base import files
from ...base.errors import InputError

if TYPE_CHECKING:
    import mdtraj


def save_structures(structures: "mdtraj.Trajectory", target: Path) -> None:
    # mdtraj chooses the format by the ending, which a draft lacks.
    with tempfile.TemporaryDirectory() as folder:
        written = Path(folder, target.name)
        try:
            structures.save(str(written))
        except OSError as error:
            if error.errno is not None:
                raise
            raise InputError(f"mdtraj cannot write {target}. End its name in .pdb, .gro, .xtc or .dcd.") from error
        with files.locked(target), files.replacing(target) as draft:
            shutil.copyfile(written, draft)
