"""`hotset tune`."""

import os
import textwrap
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from hotset.cli import replay_flags, table_flags
from hotset.cli.console import (
    JsonFlag,
    note,
    print_json,
    print_table,
    progress_bar,
    say,
    split_names,
)
from hotset_core.errors import InvalidArgumentError
from hotset_offline.simulation import wording
from hotset_offline.simulation.advice import Advice, PolicyCandidate, Workload, advise
from hotset_offline.simulation.durations import format_duration
from hotset_offline.simulation.report import by_budget, render_report
from hotset_offline.simulation.traces import TraceFile, group_files, read_traffic
from hotset_offline.tables.streams import naming
from hotset_store.opening import open_source
from hotset_store.source import Source

_POLICIES = "adaptive,gdsf,damped-frequency,cost-aware,predictive-marker,lru"


def command(
    trace: Annotated[
        list[str],
        typer.Argument(
            metavar="TRACE", help="A recorded trace, a table with a key column, or ads."
        ),
    ],
    store: replay_flags.Store = None,
    segment_by: replay_flags.SegmentBy = None,
    target_hit_rate: Annotated[
        float, typer.Option(metavar="X", help="The share of requests that should hit, up to 1.")
    ] = 0.95,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", dir_okay=False, help="Write plots here.")
    ] = None,
    write_config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", dir_okay=False, help="Write settings for `hotset serve` here."
        ),
    ] = None,
    policy: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help=f"Compare these (default: {_POLICIES}).")
    ] = None,
    option: replay_flags.Options = None,
    seed: replay_flags.Seed = 0,
    encoding: table_flags.Encoding = None,
    delimiter: table_flags.Delimiter = None,
    decimal: table_flags.Decimal = None,
    sheet: table_flags.Sheet = None,
    header_row: table_flags.HeaderRow = None,
    columns: table_flags.Columns = None,
    as_json: JsonFlag = False,
) -> None:
    """Find the memory that your traffic needs for a hit rate, and the fastest policy there."""
    if not 0 < target_hit_rate <= 1:
        raise typer.BadParameter(
            "give a share above 0 and up to 1, such as 0.95", param_hint="--target-hit-rate"
        )
    options = replay_flags.policy_options(option)
    policies = replay_flags.policies(policy or [_POLICIES], options, simulator=False)
    read_options = table_flags.read_options(
        encoding, delimiter, decimal, None, sheet, header_row, columns
    )
    files, *others = group_files(trace).values()
    if others:
        raise typer.BadParameter(f"tune takes one trace, and these are {len(others) + 1}")
    _check_outputs(files, report, write_config)

    models = open_source(store) if store else None
    traffic = read_traffic(files, read_options, segment_by=split_names(segment_by), models=models)
    workload, assumptions = _workload(traffic, models, seed)
    notes = [*traffic.notes, *assumptions]
    for text in notes:
        note(text)
    candidates = list(_candidates(policies, options, traffic.has_costs))
    with progress_bar() as bar:
        task = bar.add_task("Replaying", total=len(candidates))
        advice = advise(workload, candidates, target_hit_rate, lambda: bar.advance(task))

    # A config's relative paths are read from its own folder, wherever it is later moved.
    location = os.path.abspath(store) if store and "://" not in store else store
    config = wording.config_text(advice, location)
    if report:
        page = render_report(advice, config, notes)
        with naming(report):
            report.write_text(page, "utf-8", "replace")
    if write_config:
        with naming(write_config):
            write_config.write_text(config, "utf-8", "replace")
    if as_json:
        print_json(asdict(advice))
        return
    _print_advice(advice)
    if report:
        say(f"The report is in {report}")
    if write_config:
        say(f"Serve with: hotset serve --config {write_config}")


def _check_outputs(inputs: list[str], report: Path | None, config: Path | None) -> None:
    """Refuse before the replays, which may be long, whatever would fail or lose data after them."""
    if report and config and report.resolve() == config.resolve():
        raise typer.BadParameter("--report and --write-config name the same file")
    for output in filter(None, (report, config)):
        if not output.parent.is_dir():
            raise InvalidArgumentError(f"cannot write {output}: there is no folder {output.parent}")
        if output.exists() and any(os.path.exists(f) and output.samefile(f) for f in inputs):
            raise InvalidArgumentError(f"{output} is the trace itself; name another file")
    if config and config.is_file() and not _is_only_advice(config):
        raise InvalidArgumentError(
            f"{config} holds more than tune writes, which would be lost; name another file"
        )


def _is_only_advice(config: Path) -> bool:
    try:
        return tomllib.loads(config.read_text("utf-8-sig")).keys() <= wording.CONFIG_KEYS
    except ValueError:
        return False


def _workload(traffic: TraceFile, models: Source | None, seed: int) -> tuple[Workload, list[str]]:
    """The trace with what loading its models takes, and anything that had to be assumed."""
    trace = traffic.trace
    if not traffic.has_sizes:
        raise InvalidArgumentError(
            f"{trace.name} has no size column, so its memory cannot be told; "
            "give --store to take sizes from"
        )
    model_versions = filter(None, map(models.current, trace.names)) if models else ()
    footprints = [model_version.footprint for model_version in model_versions]
    peak = max([int(trace.sizes.max()), *(footprint.peak for footprint in footprints)])
    libraries = sorted({name for footprint in footprints for name in footprint.libraries})
    assumptions = []
    if unknown := len(trace.names) - len(footprints):
        which = f"{unknown:,} models that the store lacks" if models else "Without --store, models"
        assumptions.append(f"{which} are taken to be packed; pickled ones need more memory.")
    if not traffic.has_costs:
        assumptions.append(
            f"{trace.name} has no cost column, so policies are ranked by memory alone."
        )
    return Workload(trace, peak, tuple(libraries), seed, traffic.has_costs), assumptions


def _candidates(
    policies: list[str], options: Mapping[str, object], has_costs: bool
) -> Iterator[PolicyCandidate]:
    for policy in policies:
        yield PolicyCandidate(policy, policy, options)
        # By default it trades hits for load time, which a target hit rate does not reward.
        if policy == "adaptive" and has_costs and "objective" not in options:
            yield PolicyCandidate(
                "adaptive (hit-rate)", policy, {**options, "objective": "hit-rate"}
            )


def _print_advice(advice: Advice) -> None:
    curves = [*advice.curves, advice.lower_bound]
    say(f"{advice.trace}: {wording.summary(advice)}\n\nHit rate")
    print_table(*by_budget(curves, lambda point: f"{point.hit_rate:.1%}"), align=">")
    if advice.call_time is not None:
        say(f"\n{wording.CALL_TIME}")
        print_table(*by_budget(curves, lambda p: format_duration(p.call_time or 0)), align=">")
    if advice.reachable:
        say(f"\nWhat each policy needs for {wording.target_text(advice)}")
        print_table(*wording.needs(advice))
    say("\n" + textwrap.fill(wording.verdict(advice), 100))
