"""`hotset simulate`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from hotset.cli import replay_flags, table_flags
from hotset.cli.console import JsonFlag, note, print_json, print_table, progress_bar, split_names
from hotset_core.errors import InvalidArgumentError
from hotset_core.sizes import parse_size
from hotset_offline.simulation.durations import format_duration
from hotset_offline.simulation.replay import Trace, lower_bound, replay
from hotset_offline.simulation.traces import TraceFile, group_files, read_traffic

# Importing the store and the forecaster takes as long as a short replay, so it waits for a flag.
if TYPE_CHECKING:
    from hotset_server.forecast.forecaster import Forecaster
    from hotset_store.source import Source

_Result = dict[str, Any]

_PREFETCH_FIELDS = ("loads", "prefetches", "prefetches_used", "prefetches_wasted")


def command(
    traces: Annotated[
        list[str],
        typer.Argument(
            metavar="TRACE...", help="Tables with a key column, folders of them, or ads."
        ),
    ],
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="The policies to compare (default: lru,adaptive)."),
    ] = None,
    budget: Annotated[
        str | None,
        typer.Option(metavar="SIZE", help="The cache's size: 64MiB, or 20% of the trace's models."),
    ] = None,
    slots: Annotated[
        int | None,
        typer.Option(metavar="K", min=1, max=2**40, help="Hold K models, whatever their sizes."),
    ] = None,
    option: replay_flags.Options = None,
    seed: replay_flags.Seed = 0,
    store: replay_flags.Store = None,
    segment_by: replay_flags.SegmentBy = None,
    forecaster: Annotated[
        str | None, typer.Option(metavar="FILE", help="A model from `hotset forecast train`.")
    ] = None,
    prefetch: Annotated[
        bool, typer.Option("--prefetch", help="Load what the forecaster expects, ahead of time.")
    ] = False,
    encoding: table_flags.Encoding = None,
    delimiter: table_flags.Delimiter = None,
    decimal: table_flags.Decimal = None,
    sheet: table_flags.Sheet = None,
    header_row: table_flags.HeaderRow = None,
    columns: table_flags.Columns = None,
    as_json: JsonFlag = False,
) -> None:
    """Replay traffic against cache policies, with the server's own cache."""
    _check_room(budget, slots)
    if prefetch and forecaster is None:
        raise typer.BadParameter("--prefetch needs --forecaster")
    options = replay_flags.policy_options(option)
    policies = replay_flags.policies(policy or ["lru,adaptive"], options, simulator=True)
    read_options = table_flags.read_options(
        encoding, delimiter, decimal, None, sheet, header_row, columns
    )
    models = _open_store(store) if store else None
    run = _Simulation(options, seed, _load_forecaster(forecaster) if forecaster else None, prefetch)

    groups = group_files(traces)
    results: list[_Result] = []
    has_costs = True
    with progress_bar() as bar:
        task = bar.add_task("Replaying", total=len(groups) * len(policies))
        for files in groups.values():
            traffic = read_traffic(
                files, read_options, segment_by=split_names(segment_by), models=models
            )
            for text in [*traffic.notes, *run.check(traffic)]:
                note(text)
            has_costs &= traffic.has_costs
            trace, room = _in_slots(traffic, slots) if slots else _in_bytes(traffic, str(budget))
            bound = lower_bound(trace, room).misses
            for name in policies:
                results.append(run.replay(trace, name, room) | {"lower_bound": bound})
                bar.advance(task)
    if as_json:
        print_json(results)
    else:
        _print_results(results, policies, has_costs, prefetch)


def _open_store(location: str) -> "Source":
    from hotset_store.opening import open_source

    return open_source(location)


def _load_forecaster(path: str) -> "Forecaster":
    from hotset_server.forecast.forecaster import Forecaster

    return Forecaster.load(path)


def _check_room(budget: str | None, slots: int | None) -> None:
    if (budget is None) == (slots is None):
        raise typer.BadParameter("give either --budget or --slots")
    try:
        if budget is not None:
            parse_size(budget, whole=0)
    except InvalidArgumentError as error:
        raise typer.BadParameter(str(error), param_hint="--budget") from None


def _in_slots(traffic: TraceFile, slots: int) -> tuple[Trace, int]:
    ones = np.ones(len(traffic.trace), np.int64)
    return replace(traffic.trace, sizes=ones, shared_bytes=0), slots


def _in_bytes(traffic: TraceFile, budget: str) -> tuple[Trace, int]:
    if not traffic.has_sizes:
        raise InvalidArgumentError(
            f"{traffic.trace.name} has no size column, so --budget cannot apply; "
            "give --slots instead, or --store to take sizes from"
        )
    return traffic.trace, parse_size(budget, traffic.trace.model_bytes)


@dataclass(frozen=True)
class _Simulation:
    options: Mapping[str, object]
    seed: int
    forecaster: "Forecaster | None"
    prefetch: bool

    def check(self, traffic: TraceFile) -> list[str]:
        """Refuse traffic that the forecaster cannot follow, and warn of any that it has seen."""
        if self.forecaster is None:
            return []
        name = traffic.trace.name
        if not traffic.has_times:
            raise InvalidArgumentError(f"{name} has no times, which a forecaster needs")
        if traffic.trace.times[0] >= self.forecaster.trained_until:
            return []
        return [f"{name} starts before the forecaster's training ended, which may flatter it"]

    def replay(self, trace: Trace, policy: str, room: int) -> _Result:
        extra: _Result = {}
        if self.forecaster is None:
            outcome = replay(trace, policy, room, options=self.options, seed=self.seed)
        else:
            from hotset_offline.simulation.forecast_replay import replay_with_forecaster

            result = replay_with_forecaster(
                trace,
                policy,
                room,
                self.forecaster,
                prefetch=self.prefetch,
                options=self.options,
                seed=self.seed,
            )
            outcome = result.outcome
            fields = (*_PREFETCH_FIELDS[1:], "forecast_failures")
            extra = {"loads": result.loads} | {name: getattr(result.stats, name) for name in fields}
        if failures := outcome.predictor_failures + extra.get("forecast_failures", 0):
            note(f"{trace.name}: the predictor of {policy} failed {failures:,} times")
        return {
            "trace": trace.name,
            "policy": policy,
            "budget": room,
            "requests": outcome.requests,
            "misses": outcome.misses,
            "hit_rate": outcome.hit_rate,
            "load_time": outcome.load_time,
            "evictions": outcome.evictions,
        } | extra


def _print_results(
    results: list[_Result], policies: list[str], has_costs: bool, prefetch: bool
) -> None:
    counted = ("requests", "misses", "lower_bound", *_PREFETCH_FIELDS * prefetch)

    def row(trace: str, parts: list[_Result]) -> list[str]:
        total = {name: sum(part[name] for part in parts) for name in (*counted, "load_time")}
        return [
            trace,
            parts[0]["policy"],
            f"{1 - total['misses'] / total['requests']:.2%}",
            *(f"{total[name]:,}" for name in counted),
            *[format_duration(total["load_time"])] * has_costs,
        ]

    rows = [row(result["trace"], [result]) for result in results]
    if len(results) > len(policies):
        rows += [row("total", results[at :: len(policies)]) for at in range(len(policies))]
    header = ("trace", "policy", "hit_rate", *counted, *["load_time"] * has_costs)
    print_table([name.replace("_", " ") for name in header], rows, "<<")
