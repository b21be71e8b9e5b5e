import csv
import errno
import gc
import resource
from pathlib import Path

import polars as pl
import pytest

from hotset_offline.tables.writers import FORMATS, Layout, writer_for

FORMULAS = ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "\t=A1"]
HARMLESS = ["-5", "+1,5", "-", "- / -", "a=b"]


def write(table, path, **options):
    window = table.read()
    added = pl.DataFrame({"prediction": [-1.5] * len(window)})
    layout = Layout(table, added.schema, **options)
    with writer_for(path.name)(path, layout) as add:
        add(window, added)
    return layout


@pytest.mark.parametrize("escape", [False, True])
def test_formulas_are_counted_and_escaped_on_request(table, tmp_path, escape):
    cells = ["=note", *FORMULAS, *HARMLESS]
    opened = table("".join(f'"{cell}",x\n' for cell in cells))
    layout = write(opened, tmp_path / "out.csv", escape_formulas=escape)
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert [row[0] for row in rows] == ["'" * (escape and c not in HARMLESS) + c for c in cells]
    assert (rows[1][2], layout.formulas) == ("-1.5", len(FORMULAS) + 1)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize("kind", [*FORMATS, "csv.gz"])
def test_running_out_of_room_names_the_file(table, tmp_path, kind):
    opened = table("n,m\n" + "".join(f"{n * 7919},x\n" for n in range(500)))
    path, limits = tmp_path / f"out.{kind}", resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
    try:
        with pytest.raises(OSError, match="too large") as raised:
            write(opened, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (raised.value.errno, Path(raised.value.filename)) == (errno.EFBIG, path)
    del raised
    gc.collect()  # Whatever the failure left open must close quietly.
