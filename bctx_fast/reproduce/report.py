"""Running the experiments, and writing their CSV files and one HTML report."""

from pathlib import Path

import pandas as pd

from bctx_fast.files import read_series
from bctx_fast.report.page import write_page
from bctx_fast.report.records import Chapter, Page
from bctx_fast.reproduce import experiments
from bctx_fast.reproduce.experiments import Data, Section
from bctx_fast.reproduce.published import ARCH_TREES, TABLE_1
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.writing import write_csv

_TITLE = "BCT-X, reproduced"
_ABOUT = (
    "The experiments of I. Papageorgiou and I. Kontoyiannis, run by bctx-fast on the authors' data.",
    'The paper is "The Bayesian Context Trees State Space Model for time series modelling and forecasting". '
    'Columns marked "paper" are quoted from it.',
)


def _read(folder: Path, needed: list[str]) -> Data:
    """Every series in a folder, by the name of its file. Those in `needed` must be there."""
    files = {file.stem: file for file in sorted(folder.glob("*.txt"))}
    missing = [folder / f"{name}.txt" for name in needed if name not in files]
    if missing:
        raise InputError(
            f"{str(missing[0])!r} is missing. Give a copy of the authors' repository, "
            "IoannisPapageorgiou/Replication_BCTX, with its folders table1/data and table3/data."
        )
    series = {}
    for name, file in files.items():
        try:
            series[name] = read_series(file).to_numpy()
        except ValueError as error:
            raise InputError(f"{file.name}: {error}") from None
    return series


def _read_published(data: Path) -> pd.DataFrame | None:
    """The paper's Table 3, if the folder has it."""
    file = data / "table3_published.csv"
    if not file.is_file():
        warn(f"{file.name} is not in {str(data)!r}, so the paper's Table 3 is left out.")
        return None
    return pd.read_csv(file, index_col=0)


def reproduce(data: Path, output: Path, peer_refit: int) -> list[Section]:
    """Run every experiment on the authors' repository at `data`, and write the results to the folder `output`.

    `peer_refit` is the number of days between estimations of the volatility models that are compared with BCT-ARCH.
    """
    short = _read(data / "table1" / "data", list(TABLE_1))
    indices = _read(data / "table3" / "data", list(ARCH_TREES))
    published = _read_published(data)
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
    chapters = [Chapter(each.title, each.note, [each.table], each.pictures) for each in sections]
    write_page(Page(_TITLE, _ABOUT, "", chapters), output / "report.html")
    return sections
