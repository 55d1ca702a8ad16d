"""One progress for all the analyses that a piece of work runs."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from rbdo_mdao.components.analysis._analysis import Analysis
from rbdo_mdao.evaluation._progress import Progress


@contextmanager
def following(
    analyses: Sequence[Analysis], title: str, *, quiet: bool = False
) -> Iterator[Progress]:
    """Yield a new progress or, within a larger piece of work, that one's."""
    if outer := next((a.evaluator.progress for a in analyses if a.evaluator.progress.owned), None):
        yield outer
        return
    progress = Progress(title, quiet=quiet)
    progress.owned = True
    with ExitStack() as stack:
        stack.callback(progress.finish)
        for analysis in analyses:
            stack.enter_context(analysis.evaluator.counted_in(progress))
        yield progress
