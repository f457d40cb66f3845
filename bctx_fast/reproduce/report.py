"""Running the experiments, and writing their CSV files and one HTML report."""

from base64 import b64encode
from html import escape
from pathlib import Path

import pandas as pd

from bctx_fast._utils.errors import InputError
from bctx_fast._utils.runtime import warn
from bctx_fast._utils.writing import replacing, write_csv
from bctx_fast.files import read_series
from bctx_fast.report.html import table_html
from bctx_fast.reproduce import experiments
from bctx_fast.reproduce.experiments import Data, Section
from bctx_fast.reproduce.published import ARCH_TREES, TABLE_1

_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>BCT-X, reproduced</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 72em; margin: 2em auto; padding: 0 1em; color: #222 }
table { border-collapse: collapse; font-size: 13px; display: block; overflow-x: auto }
th, td { padding: .2em .7em; border-bottom: 1px solid #ddd }
img { display: block; max-width: min(100%, 62em); margin: 1.5em 0 }
</style>
<h1>BCT-X, reproduced</h1>
<p>The experiments of I. Papageorgiou and I. Kontoyiannis, "The Bayesian Context Trees State Space Model for time
series modelling and forecasting", run by bctx-fast on the authors' data. Columns marked "paper" are quoted.</p>
"""


def _read(folder: Path, needed: list[str]) -> Data:
    files = {file.stem: file for file in sorted(folder.glob("*.txt"))}
    if missing := [name for name in needed if name not in files]:
        raise InputError(
            f"{str(folder / f'{missing[0]}.txt')!r} is missing. Give a copy of the authors' repository, "
            "IoannisPapageorgiou/Replication_BCTX, with its folders table1/data and table3/data."
        )
    series = {}
    for name, file in files.items():
        try:
            series[name] = read_series(file).to_numpy()
        except ValueError as error:
            raise InputError(f"{file.name}: {error}") from None
    return series


def _html(section: Section) -> str:
    images = "".join(
        f'<img alt="{escape(section.title)}" src="data:image/png;base64,{b64encode(picture).decode()}">'
        for picture in section.pictures
    )
    return f"<h2>{escape(section.title)}</h2><p>{escape(section.note)}</p>{table_html(section.table)}{images}\n"


def reproduce(data: Path, output: Path, peer_refit: int) -> list[Section]:
    short, indices = (
        _read(data / "table1" / "data", list(TABLE_1)),
        _read(data / "table3" / "data", list(ARCH_TREES)),
    )
    published = None
    if (file := data / "table3_published.csv").is_file():
        published = pd.read_csv(file, index_col=0)
    else:
        warn(f"{file.name} is not in {str(data)!r}, so the paper's Table 3 is left out.")
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {str(output)!r}: {error.strerror}. Choose another with --output."
        ) from None
    sections = [
        experiments.trees(short, indices),
        experiments.evidence_search(short),
        experiments.table_1(short),
        *experiments.volatility_tables(indices, published, peer_refit),
        experiments.true_tree(),
    ]
    for section in sections:
        write_csv(section.table, output / f"{section.name}.csv")
    with replacing(output / "report.html") as stream:
        stream.write((_HEAD + "".join(map(_html, sections)) + "</html>\n").encode())
    return sections
