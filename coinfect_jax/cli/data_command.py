"""The `data` command."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import coinfect_jax as cj

from ..support.files import to_csv
from . import options as o


def data(
    file: Annotated[
        Path,
        typer.Argument(help="A CSV, Excel, JSON, Parquet or Stata file, or a .zip or .gz of one."),
    ],
    value: Annotated[
        list[str] | None,
        typer.Option(help="The column of values, a pattern, or repeated, several columns."),
    ] = None,
    time: Annotated[
        list[str] | None,
        typer.Option(help="The column of times; repeated, year and week or month."),
    ] = None,
    where: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Keep these rows. Repeatable.")
    ] = None,
    kind: Annotated[str, typer.Option(help="incidence, cumulative or prevalence.")] = "incidence",
    sheet: Annotated[
        str | None, typer.Option(help="A workbook's sheet, by name or from 1.")
    ] = None,
    sum_: Annotated[bool, typer.Option("--sum", help="Add up rows of the same period.")] = False,
    weeks: Annotated[str | None, typer.Option(help="iso or mmwr.")] = None,
    date_order: Annotated[
        str | None, typer.Option("--date-order", "--date_order", help="dmy, mdy or ymd.")
    ] = None,
    decimal: Annotated[str | None, typer.Option(help='The decimal mark, "." or ",".')] = None,
    missing: Annotated[
        list[str] | None, typer.Option(help="Text that stands for no value. Repeatable.")
    ] = None,
    zero: Annotated[
        list[str] | None, typer.Option(help="Text that stands for 0. Repeatable.")
    ] = None,
    label: Annotated[
        str | None, typer.Option(help="Whether a date is its period's end (the default) or start.")
    ] = None,
    time_end: Annotated[
        str | None, typer.Option("--time-end", "--time_end", help="The column of last days.")
    ] = None,
    period: Annotated[
        str | None, typer.Option(help="day, week, month, quarter or year. Shorter rows add up.")
    ] = None,
    absent: Annotated[
        str | None, typer.Option(help="0, if a period with no row had no cases; or missing.")
    ] = None,
    count: Annotated[bool, typer.Option("--count", help="Count the rows of a line list.")] = False,
    replicates: Annotated[
        bool, typer.Option("--replicates", help="Keep each row of a period as an observation.")
    ] = False,
    distinct: Annotated[
        bool, typer.Option("--distinct", help="Read rows that are exact copies once.")
    ] = False,
    season_start: Annotated[
        str | None,
        typer.Option(
            "--season-start", "--season_start", help="The month in which a season starts."
        ),
    ] = None,
    from_: Annotated[
        str | None, typer.Option("--from", help="Leave out rows labelled before this.")
    ] = None,
    to: Annotated[str | None, typer.Option(help="Leave out rows labelled after this.")] = None,
    trials: Annotated[str | None, typer.Option(help="The column of a binomial's trials.")] = None,
    encoding: Annotated[
        str | None, typer.Option(help="If it is not UTF-8, UTF-16 or Windows-1252.")
    ] = None,
    out: o.OutFile = None,
    figure: o.Figure = None,
) -> None:
    """Print a series as a study would read it: start, end and value, as CSV."""
    wanted: dict[str, list[str]] = {}
    for column, text in o.pairs("--where", where):
        wanted.setdefault(column, []).append(text)
    keys: dict[str, object] = dict(
        value=value, time=time, where=wanted, kind=kind, sheet=sheet, sum=sum_
    )
    keys |= dict(weeks=weeks, date_order=date_order, decimal=decimal, missing=missing, label=label)
    keys |= dict(zero=zero, time_end=time_end, period=period, absent=absent, count=count)
    keys |= dict(season_start=season_start, replicates=replicates, distinct=distinct)
    series = cj.read_series(file, keys, from_=from_, to=to, trials=trials, encoding=encoding)
    o.emit(to_csv(series.to_pandas()), out)
    o.draw(series.plot, figure)
    left_out = "".join(
        f" Left out: {count:,} {reason}." for reason, count in series.left_out.items()
    )
    rows = "simulated rows" if series.simulated else "rows"
    if series.has_replicates:
        rows += f", as replicates at {len(set(series.stop_times)):,} times"
    print(f"Read {len(series):,} {rows}.{left_out}", file=sys.stderr)
