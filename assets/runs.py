"""What every run does alike: it says what it is about, and fails in plain words."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import dagster as dg

from tafelwerk.errors import TafelwerkError

Context = dg.AssetExecutionContext | dg.OpExecutionContext
_CAUSES = 3


def name_run(context: Context, release: str, causes: Sequence[str]) -> None:
    """A run has no name in Dagster, but its tags stand beside it in every list."""
    cause = "; ".join(causes[:_CAUSES]) + f"; and {len(causes) - _CAUSES} more" * (len(causes) > _CAUSES)
    cause = cause.encode(errors="replace").decode()[:250]
    context.instance.add_run_tags(context.run.run_id, {"release": release, "cause": cause})


@contextmanager
def readable_failure(context: Context) -> Iterator[None]:
    try:
        yield
    except TafelwerkError as error:
        for line in str(error).splitlines():
            context.log.error(line)
        if context.run.remote_job_origin:
            # Dagster has no other way to leave its own stack out. A launched run's process ends with this op.
            sys.tracebacklimit = 0
        raise dg.Failure(str(error), allow_retries=False) from None
