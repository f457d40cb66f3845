"""A million rows, against pandas.read_csv with date parsing."""

import tempfile
from pathlib import Path

import pandas as pd

import bctx_fast as bx

from .common import MILLION, ar2, in_units, ratio

# How each kind of file is written, and what pandas must be told to read it.
KINDS = {
    "iso": ({}, {}),
    "us": ({"date_format": "%m/%d/%Y %H:%M"}, {}),
    "german": (
        {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"},
        {"sep": ";", "decimal": ",", "dayfirst": True},
    ),
}


class MillionRows:
    params = (list(KINDS),)

    def setup(self, kind):
        self.folder = tempfile.TemporaryDirectory()
        self.file = Path(self.folder.name) / "prices.csv"
        index = pd.date_range("2020-01-01", periods=MILLION, freq="min", name="Date")
        pd.Series((100 + ar2(MILLION)).round(4), index, name="Close").to_csv(self.file, **KINDS[kind][0])

    def teardown(self, kind):
        self.folder.cleanup()

    @in_units("of read_csv's time; target 2")
    def track_read(self, kind):
        return ratio(
            lambda: bx.read_series(self.file),
            lambda: pd.read_csv(self.file, parse_dates=["Date"], **KINDS[kind][1]),
            3,
        )
