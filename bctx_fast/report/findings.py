"""The one record from which a result's text, JSON, page and exported tables are all drawn."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from bctx_fast.report.page import write_page
from bctx_fast.report.records import Chapter, Page, Table, Verdict
from bctx_fast.report.tables import all_cells, as_table, captioned_text, latex
from bctx_fast.report.text import facts_text, json_ready, printable
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.writing import replacing, without_formulas


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The results, verdicts, settings and warnings of a result, such as a backtest. Made by its `summary`.

    Printed, it is what the command line shows.

    Attributes
    ----------
    title : str
    headline : Verdict
        Its `text`, and its `tone`: "good", "doubtful", "bad", or "" where nothing is judged.
    verdicts : sequence of Verdict
        What the headline rests on.
    warnings : sequence of str
    failures : mapping
        The cause of each failure, by the name of what failed.
    settings : mapping
        The data and the options.
    command : str or None
        The command line or the Python call that makes the result again.
    """

    title: str
    headline: Verdict
    verdicts: Sequence[Verdict] = ()
    warnings: Sequence[str] = ()
    failures: Mapping[str, str] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    command: str | None = None
    # Shown everywhere. A terminal and JSON take only their tables.
    _chapters: Sequence[Chapter] = ()
    # Makes the chapters that only a page and the exported tables have, as they take more work.
    _details: Callable[[], Sequence[Chapter]] = list
    # Makes the keys of the JSON that are particular to this kind of result.
    _figures: Callable[[], dict[str, Any]] = dict
    # Shown beneath the settings, such as those of each model.
    _setting_tables: Sequence[Table] = ()

    @cached_property
    def _all_chapters(self) -> list[Chapter]:
        chapters = [*self._chapters, *self._details()]
        if self.settings:
            chapters.append(Chapter("Data and settings", "", [dict(self.settings), *self._setting_tables]))
        return chapters

    @property
    def tables(self) -> "dict[str, pd.DataFrame]":
        """The page's tables by name, with their numbers in full. For a backtest this runs the baselines, once."""
        return {name: table.frame.copy() for name, table in _named_tables(self._all_chapters).items()}

    def _table(self, name: str) -> Table:
        tables = _named_tables(self._all_chapters)
        return tables[checks.one_of("The table's name", name, tables)]

    def to_csv(self, name: str) -> str:
        """One table as CSV, with its numbers in full.

        Parameters
        ----------
        name : str
            A key of `tables`.

        Returns
        -------
        str
            Text that a spreadsheet would run as a formula has an apostrophe in front.
        """
        frame = self._table(name).frame.reset_index(allow_duplicates=True)
        return str(without_formulas(frame).to_csv(index=False, lineterminator="\n"))

    def to_latex(self, name: str) -> str:
        """One table as LaTeX, with its numbers rounded as on the page.

        Parameters
        ----------
        name : str
            A key of `tables`.

        Returns
        -------
        str
            A `tabular` environment, which needs the package booktabs. All text is escaped.
        """
        return latex(all_cells(self._table(name)))

    def write_tables(self, folder: str | os.PathLike[str]) -> None:
        """Write each of `tables` as NAME.csv and NAME.tex.

        Parameters
        ----------
        folder : str or path
            It is made if it does not exist. Files of the same names in it are replaced.
        """
        target = Path(folder).expanduser()
        try:
            target.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {str(folder)!r}: {error.strerror}. Choose another.") from None
        for name in _named_tables(self._all_chapters):
            for suffix, text in ((".csv", self.to_csv(name)), (".tex", self.to_latex(name))):
                with replacing(target / f"{name}{suffix}") as stream:
                    stream.write(text.encode(errors="backslashreplace"))

    def write_page(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page.

        Parameters
        ----------
        path : str or path
            The file to write.
        """
        page = Page(
            title=self.title,
            verdict=[self.headline.text],
            tone=self.headline.tone,
            sections=[chapter for chapter in self._all_chapters if chapter.is_shown],
            findings=self.verdicts,
            failures=self.failures,
            warnings=self.warnings,
            command=self.command,
        )
        write_page(page, path)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints.

        Returns
        -------
        dict
            The result's own figures, this record's attributes, and under "tables" the rows of those that are printed.
            `failures` is under "errors". It holds only the types that JSON has, with None for NaN and infinity.
        """
        tables = _named_tables([*self._chapters, Chapter("", tables=self._setting_tables)])
        shared = {
            "title": self.title,
            "headline": self.headline._asdict(),
            "verdicts": [verdict._asdict() for verdict in self.verdicts],
            "warnings": list(self.warnings),
            "errors": dict(self.failures),
            "settings": dict(self.settings),
            "command": self.command,
            "tables": {name: _rows(table) for name, table in tables.items()},
        }
        return dict(json_ready(self._figures() | shared))

    def _results_text(self) -> str:
        """The verdicts and the tables. The command line prints failures and warnings apart, on standard error."""
        lines = [self.headline.text, *(f"  {verdict.text}" for verdict in self.verdicts)]
        blocks = ["\n".join(map(printable, lines))]
        for chapter in self._chapters:
            for table in chapter.tables:
                blocks.append(facts_text(table) if isinstance(table, dict) else captioned_text(as_table(table)))
        return "\n\n".join(blocks)

    def __repr__(self) -> str:
        notes = [f"{name} failed: {cause}" for name, cause in self.failures.items()]
        notes += [f"Warning: {warning}" for warning in self.warnings]
        blocks = [printable(self.title), self._results_text(), "\n".join(map(printable, notes))]
        return "\n\n".join(filter(None, blocks))


def _named_tables(chapters: Sequence[Chapter]) -> dict[str, Table]:
    tables = [as_table(table) for chapter in chapters for table in chapter.tables]
    return {table.name: table for table in tables if table.name}


def _rows(table: Table) -> list[dict[str, Any]]:
    return list(table.frame.reset_index(allow_duplicates=True).to_dict("records"))
