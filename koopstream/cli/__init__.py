"""The command line. Results go to standard output; progress, warnings and errors to standard error."""

import sys
import warnings
from typing import Any

import click

from .. import __version__
from ..base.errors import DataWarning, InputError
from ..base.machine import within_memory
from ..base.progress import ignoring_closed_terminal
from . import demo, ensembles, fit, info, passes, project, report, starts, study
from .wording import reworded


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        shown: set[str] = set()
        show_other = warnings.showwarning
        typed = [argument for argument in ctx.args if not argument.startswith("--")]

        def in_flags(message: object) -> str:
            return reworded(message, ctx.invoked_subcommand, self.commands, typed)

        def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if not issubclass(category, DataWarning):
                show_other(message, category, *where, **more)
            elif str(message) not in shown:
                shown.add(str(message))
                with ignoring_closed_terminal():
                    click.echo(f"Warning: {in_flags(message)}", err=True)

        with warnings.catch_warnings():
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = show
            try:
                with within_memory():
                    return super().invoke(ctx)
            except InputError as error:
                raise click.ClickException(in_flags(error)) from None
            except KeyboardInterrupt:
                with ignoring_closed_terminal():
                    click.echo("\nInterrupted. A job with a store carries on when it is run again.", err=True)
                sys.exit(130)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="koopstream")
def main() -> None:
    """Kinetics from molecular-dynamics data of any size: read it once, then ask the stored moments.

    \b
      koopstream study 'run*/*.xtc' --top system.pdb --dt 10 --unit ps -o study

    Or step by step:

    \b
      koopstream accumulate 'run*/*.xtc' --top system.pdb --features torsions \\
          --dt 10 --unit ps --lags 1,2,5,10 --reweight --folds 10 --store run.h5
      koopstream fit run.h5 --lag 10
    """


for _command in (
    demo.demo,
    study.study,
    starts.starts,
    ensembles.ensembles,
    info.info,
    passes.accumulate,
    passes.merge,
    fit.fit,
    project.project,
    passes.featurize,
    passes.compress,
    report.report,
):
    main.add_command(_command)
