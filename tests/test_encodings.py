"""From bytes to text: values, dates and a column asked for by name read right in any common encoding."""

import bz2
import gzip
import io
import lzma
import zipfile

import pandas as pd
import pytest

import bctx_fast as bx
from bctx_fast.reading import sources

MONTHS = pd.date_range("2020-01-01", periods=14, freq="MS")
VALUES = [1200.25 + 7 * n for n in range(14)]
HEADERS = [
    ("Datum;Závěrečná cena", "cp1250"),
    ("Ημερομηνία;Τιμή", "cp1253"),
    ("Tarih;Kapanış", "cp1254"),  # noqa: RUF001
    ("Datum;Größe in €", "cp1252"),
    ("Datum;Größe", "cp850"),
    ("Date;Clôture", "mac-roman"),
    ("Дата;Цена", "cp1251"),
    ("日期;收盘价", "gbk"),
    ("日期;收盤價", "big5"),
    ("日付;終値", "cp932"),
    ("날짜;종가", "cp949"),
]


def table(header, day="{0:%Y-%m-%d}", value="{}"):
    rows = [f"{day.format(month)};{value.format(number)}" for month, number in zip(MONTHS, VALUES, strict=True)]
    return "\n".join([header, *rows]) + "\n"


def read_checked(data, *arguments, **options):
    series = bx.read_series(io.BytesIO(data), *arguments, **options)
    assert series.tolist() == VALUES
    assert list(series.index) == list(MONTHS)
    return series


@pytest.mark.parametrize(("header", "encoding"), HEADERS)
def test_a_legacy_header_spoils_no_value_and_is_found_by_name(header, encoding):
    data = table(header).encode(encoding)
    date_name, name = header.split(";")
    read_checked(data)
    read_checked(data, date_column=date_name)
    assert read_checked(data, name).name == name
    assert read_checked(data, encoding=encoding).name == name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("name", ["Close", "Závěr", "Τιμή", "收盘价"])
def test_unicode_needs_no_help(name, encoding):
    assert read_checked(table(f"Date;{name}").encode(encoding)).name == name


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (table("Date;Price", value="£{}"), "cp1252"),
        (table("Date;Price", value="¥{}"), "cp1252"),
        (table("Date;Clôture", value="{}\u00a0€"), "cp1252"),
        (table("Datum;Kurs", day="{0:%b %Y}").replace("Mar", "März"), "cp1252"),
        (table("Date;Cours", day="{0:%b %Y}").replace("Feb", "févr.").replace("Aug", "août"), "cp1252"),
        (table("日期;收盘价", day="{0.year}年{0.month}月"), "gbk"),
        (table("日期;收盤價", day="{0.year}年{0.month}月"), "big5"),
        (table("Data;Cena", value="{} zł"), "cp1250"),
        (table("日付;終値", day="{0.year}年{0.month}月", value="{}円"), "cp932"),
        (table("날짜;종가", day="{0.year}년 {0.month}월"), "cp949"),
        (table("Date;Price") + "\x1a", "ascii"),
    ],
    ids=range(11),
)
def test_signs_and_month_names_in_legacy_code_pages(text, encoding):
    read_checked(text.encode(encoding))


def test_messages_about_columns_name_the_encoding_flag():
    data = "Tarih;Açılış;Kapanış\n2024-01-01;1.5;2.5\n2024-01-02;2.5;3.5\n".encode("cp1254")  # noqa: RUF001
    for column in (None, "Close"):
        with pytest.raises(bx.InputError, match=r"legacy code page.*--encoding"):
            bx.read_series(io.BytesIO(data), column)


def test_an_encoding_is_used_as_given():
    with pytest.raises(bx.InputError, match="not utf-8 text"):
        read_checked(table("Date;Clôture").encode("cp1252"), encoding="utf-8")


def zipped(data):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("prices.csv", data)
    return packed.getvalue()


@pytest.mark.parametrize("level", [1, 6, 9])
def test_any_level_of_packing(level):
    data = table("Date;Close").encode()
    for packed in (bz2.compress(data, level), gzip.compress(data, level), lzma.compress(data, preset=level // 3)):
        read_checked(packed)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_the_size_limit_is_on_what_is_unpacked(pack, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 1000)
    with pytest.raises(bx.InputError, match="limit"):
        bx.read_series(io.BytesIO(pack(b"1\n" * 1000)))
