"""Scoring files of any size, a window of rows at a time."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from os import PathLike, fspath

from hotset.request_options import RequestOptions
from hotset.scoring.batch_builder import BatchBuilder, Unreadable
from hotset.scoring.checkpoint import START_AFRESH, Checkpoint, Job, folder_for, open_checkpoint
from hotset.scoring.destination import Destination
from hotset.scoring.prepared import PreparedWindow
from hotset.scoring.pricer import Pricer
from hotset.scoring.results import ResultColumns
from hotset.scoring.segments import Segmenting
from hotset.scoring.summary import ScoreSummary
from hotset_core.batch import Prices
from hotset_core.errors import DataLossError, NotFoundError
from hotset_core.schema import Description
from hotset_offline.tables import ReadOptions, Table, Window
from hotset_offline.tables.streams import open_stream, scratch_folder
from hotset_offline.tables.table import read_streams
from hotset_offline.tables.writers import Layout, writer_for

WINDOW_ROWS = 200_000
_WINDOW_BYTES = 48 * 2**20


def score_files(
    pricer: Pricer,
    paths: Sequence[str | PathLike[str]],
    output: str | PathLike[str],
    *,
    segmenting: Segmenting | None = None,
    options: ReadOptions | None = None,
    output_format: str | None = None,
    fallback: bool = True,
    release: int | None = None,
    explain: bool = False,
    warnings: bool = False,
    unreadable: Unreadable = "fail",
    escape_formulas: bool = False,
    resume: bool = False,
    window_rows: int = WINDOW_ROWS,
    on_progress: Callable[[ScoreSummary, int], None] | None = None,
) -> ScoreSummary:
    """Write every row of `paths` to `output`, followed by its prediction columns.

    One release prices them all: the one named, or the one that was live when the run first began.
    After each window, `on_progress` gets the summary so far and the number of rows in all.
    """
    started = time.monotonic()
    inputs, options = [fspath(path) for path in paths], options or ReadOptions()
    destination = Destination.of(fspath(output), inputs)
    write = writer_for(destination.name, output_format)
    with ExitStack() as scratch:
        streams = [open_stream(path, scratch) for path in inputs]
        table = read_streams(streams, options, scratch)
        folder = folder_for(destination.file or scratch_folder(scratch) / "output")
        scratch.enter_context(destination.naming_failures_in(folder))
        checkpoint = scratch.enter_context(open_checkpoint(folder))
        unfinished = checkpoint.unfinished_job() if resume else None
        store = _describe(pricer, release, unfinished)
        segmenting = (segmenting or Segmenting()).resolved(table, store.segment_by)

        settings = (
            asdict(segmenting)
            | asdict(options)
            | {
                "no_fallback": not fallback,
                "explain": explain,
                "warnings": warnings,
                "unreadable": unreadable != "fail" and unreadable,
            }
        )
        rows = window_rows_for(table, window_rows)
        digests = [stream.digest() for stream in streams]
        job = checkpoint.begin(Job(digests, settings, rows, store.release), unfinished)

        summary = ScoreSummary(release=job.release)
        builder = BatchBuilder(pricer, table, segmenting, job.release, unreadable)
        run = _Run(pricer, table, checkpoint, job, RequestOptions(fallback, job.release, explain))
        priced, explained = run.price(builder, summary, on_progress), None
        if explain:
            # There is a column for each feature, and the last window may bring a new one.
            explained = {name for _, prices in priced for name in prices.contributions}
            priced = run.saved()

        columns, draft = ResultColumns(warnings=warnings, explained=explained), folder / "draft"
        layout = Layout(table, columns.schema, escape_formulas=escape_formulas)
        scratch.callback(draft.unlink, missing_ok=True)
        with write(draft, layout) as add:
            for window, prices in priced:
                add(window, columns.of(prices))
                del window, prices  # Or they would be held while the next is read.
        for stream in streams:
            stream.check_unchanged()
        destination.deliver(draft)
        summary.empty_rows_skipped, summary.formulas = table.size()[1], layout.formulas
        summary.notes += table.notes() + builder.notes + layout.notes
    summary.seconds = time.monotonic() - started
    return summary


def window_rows_for(table: Table, max_rows: int) -> int:
    return min(max_rows, max(_WINDOW_BYTES // table.row_bytes(), 1))


def _describe(pricer: Pricer, release: int | None, unfinished: Job | None) -> Description:
    """The store as it is in the release that is to price this run."""
    if release is not None or unfinished is None or unfinished.release is None:
        return pricer.describe(release=release)
    try:
        return pricer.describe(release=unfinished.release)
    except NotFoundError as error:
        raise NotFoundError(
            f"the unfinished run was priced by release {unfinished.release}, but {error};"
            f" {START_AFRESH}"
        ) from None


@dataclass(frozen=True, slots=True)
class _Run:
    pricer: Pricer
    table: Table
    checkpoint: Checkpoint
    job: Job
    options: RequestOptions

    def price(
        self,
        builder: BatchBuilder,
        summary: ScoreSummary,
        on_progress: Callable[[ScoreSummary, int], None] | None,
    ) -> Iterator[tuple[Window, Prices]]:
        """The windows in order. While one is priced, the last is written and the next is read."""
        pool = ThreadPoolExecutor(1, "hotset-score")
        pending: deque[tuple[Window, PreparedWindow, Future[bool]]] = deque()

        def oldest() -> tuple[Window, Prices]:
            window, prepared, resumed = pending.popleft()
            summary.add(window, prepared, resumed=resumed.result())
            if on_progress:
                on_progress(summary, self.table.size()[0])
            return window, prepared.prices

        try:
            for index, window in enumerate(self.table.windows(self.job.window_rows)):
                # A saved window is read too, for what the summary says of its cells.
                prepared = builder.build(window)
                pending.append((window, prepared, pool.submit(self._fill, index, prepared)))
                if len(pending) > 1:
                    yield oldest()
            if pending:
                yield oldest()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def saved(self) -> Iterator[tuple[Window, Prices]]:
        """The windows again, once they have all been priced."""
        for index, window in enumerate(self.table.windows(self.job.window_rows)):
            if (prices := self.checkpoint.load(index, len(window))) is None:
                raise DataLossError(f"{self.checkpoint.folder} was changed during the run")
            yield window, prices

    def _fill(self, index: int, prepared: PreparedWindow) -> bool:
        """Give the window its prices. True if an earlier run had saved them."""
        if saved := self.checkpoint.load(index, len(prepared.refused)):
            prepared.prices, prepared.batches = saved, []
        else:
            self.checkpoint.save(index, prepared.price(self.pricer, self.options))
        return saved is not None
