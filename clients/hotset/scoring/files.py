"""Scoring files of any size, a window of rows at a time."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict
from os import PathLike, fspath

from hotset.scoring import results
from hotset.scoring.batch_builder import BatchBuilder, PreparedWindow
from hotset.scoring.checkpoint import Checkpoint, folder_for, open_checkpoint
from hotset.scoring.destination import Destination
from hotset.scoring.pricer import Pricer
from hotset.scoring.segments import Segmenting
from hotset.scoring.summary import Summary
from hotset_core.batch import Prices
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
    resume: bool = False,
    window_rows: int = WINDOW_ROWS,
    on_progress: Callable[[Summary, int], None] | None = None,
) -> Summary:
    """Write every row of `paths` to `output`, followed by its prediction columns.

    After each window, `on_progress` gets the summary so far and the number of rows in all.
    """
    started, summary = time.monotonic(), Summary()
    inputs, options = [fspath(path) for path in paths], options or ReadOptions()
    destination = Destination.of(fspath(output), inputs)
    write = writer_for(destination.name, output_format)
    with ExitStack() as scratch:
        streams = [open_stream(path, scratch) for path in inputs]
        table = read_streams(streams, options, scratch)
        segmenting = (segmenting or Segmenting()).resolved(table, pricer)
        rows = min(window_rows, max(_WINDOW_BYTES // table.row_bytes(), 1))

        folder = folder_for(destination.file or scratch_folder(scratch) / "output")
        checkpoint = scratch.enter_context(open_checkpoint(folder))
        settings = {"no_fallback": not fallback} | asdict(segmenting) | asdict(options)
        digests = [stream.digest() for stream in streams]
        rows = checkpoint.begin(digests, settings, rows, resume=resume)

        layout, draft = Layout(table, results.SCHEMA), folder / "draft"
        scratch.callback(draft.unlink, missing_ok=True)
        job = _Job(pricer, table, segmenting, checkpoint, fallback)
        with write(draft, layout) as add:
            for window, prices in job.priced(rows, summary):
                add(window, results.result_columns(prices))
                del window, prices  # Or they would be held while the next is read.
                if on_progress:
                    on_progress(summary, table.size()[0])
        for stream in streams:
            stream.check_unchanged()
        destination.deliver(draft)
        summary.empty_rows_skipped = table.size()[1]
        summary.notes = table.notes() + layout.notes
    summary.seconds = time.monotonic() - started
    return summary


class _Job:
    def __init__(
        self,
        pricer: Pricer,
        table: Table,
        segmenting: Segmenting,
        checkpoint: Checkpoint,
        fallback: bool,
    ) -> None:
        self._pricer = pricer
        self._table = table
        self._orders = BatchBuilder(pricer, table, segmenting)
        self._checkpoint = checkpoint
        self._fallback = fallback

    def priced(self, rows: int, summary: Summary) -> Iterator[tuple[Window, Prices]]:
        """The windows in order. While one is priced, the last is written and the next is read."""
        pool = ThreadPoolExecutor(1, "hotset-score")
        pending: deque[tuple[Window, Future[Prices]]] = deque()

        def oldest() -> tuple[Window, Prices]:
            window, future = pending.popleft()
            summary.add(window, prices := future.result())
            return window, prices

        try:
            for index, window in enumerate(self._table.windows(rows)):
                if saved := self._checkpoint.load(index, len(window)):
                    summary.resumed += len(window)
                    future = Future[Prices]()
                    future.set_result(saved)
                else:
                    future = pool.submit(self._price, index, self._orders.take(window))
                pending.append((window, future))
                if len(pending) > 1:
                    yield oldest()
            if pending:
                yield oldest()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _price(self, index: int, prepared: PreparedWindow) -> Prices:
        prices = prepared.fill(self._pricer, fallback=self._fallback)
        self._checkpoint.save(index, prices)
        return prices
