"""The command line. Results go to standard output; progress, warnings and errors to standard error."""

import re
import sys
import warnings
from typing import Any

import click

from .. import __version__
from ..base.display import printable
from ..base.errors import DataWarning, InputError
from ..base.terminal import unheard
from . import demo, fit, info, passes, report


def _in_flags(message: str, flags: set[str]) -> str:
    """Reword the Python options that a message names as the flags that carry them."""

    def flag(match: re.Match[str]) -> str:
        name = match[1].replace("_", "-")
        if f"--{name}" not in flags:
            return match[0]
        return {"True": f"--{name}", "False": f"no --{name}", None: f"--{name}"}.get(match[2], f"--{name} {match[2]}")

    message = re.sub(r"trig=\{'([^']*)': (\d+)\}", r"trig='\1:\2'", message).replace("trig=True", "trig=auto")
    return printable(re.sub(r"(?<![\w/.-])([a-zA-Z_]+)=(True|False|'[^']*'|[\w.]*\w)?", flag, message))


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        flags = {name for command in self.commands.values() for parameter in command.params for name in parameter.opts}
        shown: set[str] = set()
        show_other = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if not issubclass(category, DataWarning):
                show_other(message, category, *where, **more)
            elif str(message) not in shown:
                shown.add(str(message))
                with unheard():
                    click.echo(f"Warning: {_in_flags(str(message), flags)}", err=True)

        with warnings.catch_warnings():
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except InputError as error:
                raise click.ClickException(_in_flags(str(error), flags)) from None
            except KeyboardInterrupt:
                with unheard():
                    click.echo("\nInterrupted. A job with a store carries on when it is run again.", err=True)
                sys.exit(130)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="koopstream")
def main() -> None:
    """Kinetics from molecular-dynamics data of any size: read it once, then ask the stored moments.

    \b
      koopstream accumulate 'run*/*.xtc' --top system.pdb --features torsions \\
          --dt 10 --unit ps --lags 1,2,5,10 --reweight --folds 10 --store run.h5
      koopstream fit run.h5 --lag 10
    """


for _command in (
    demo.demo,
    info.info,
    passes.accumulate,
    passes.merge,
    fit.fit,
    fit.project,
    passes.featurize,
    passes.compress,
    report.report,
):
    main.add_command(_command)
