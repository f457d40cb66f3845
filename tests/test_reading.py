"""Files as people have them read right, or are refused with the cause and the flag."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bctx_fast as bx

pytestmark = pytest.mark.filterwarnings("ignore:Dropped", "ignore:Read ", "ignore:Ignored")
DAYS = pd.to_datetime(["2024-01-30", "2024-01-31", "2024-02-01", "2024-02-02", "2024-02-13"])
VALUES = [1234.5, -2.25, 1_000_000.0, 0.125, 17.0]
ROWS = [f"{day.date()},{value}" for day, value in zip(DAYS, VALUES, strict=True)]
BODY = "\n".join(ROWS)


def read(text, *arguments, **options):
    return bx.read_series(io.BytesIO(text.encode() if isinstance(text, str) else text), *arguments, **options)


def assert_clean(series):
    assert series.tolist() == VALUES
    assert list(series.index) == list(DAYS)


@pytest.mark.parametrize(
    ("file", "column", "count", "day", "first", "last", "total"),
    [
        ("yahoo", "Close", 1220, "2018-05-02", 22472.779297, 29157.949219, 30411420.5626),
        ("yfinance", "Close", 1497, "2015-01-02", 169.6878204345703, 339.0787658691406, 338378.4279),
        ("fred", "DGS10", 122, "2017-09-18", 2.23, 2.81, 306.9),
        ("investing", "Price", 22, "2025-01-28", 6067.7, 5861.57, 132999.32),
        ("nasdaq", "Close/Last", 20, "2020-04-27", 283.17, 318.89, 6071.96),
        ("ecb", "USD", 1499, "2010-01-11", 1.4528, 1.0764, 1947.3335),
        ("french", "Mkt-RF", 1138, "1926-07-01", 2.96, 4.94, 783.55),
        ("german", "Schlusskurs", 1499, "2010-04-30", 6135.7, 9925.89, 12345650.47),
    ],
)
def test_providers_exports(shared, file, column, count, day, first, last, total):
    series = bx.read_series(shared / "exports" / f"{file}.csv", column)
    assert (len(series), series.index[0], series.iloc[0], series.iloc[-1]) == (
        count,
        pd.Timestamp(day),
        first,
        last,
    )
    assert series.sum() == pytest.approx(total, abs=1e-4)


SPELLINGS = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%y",
    "%Y%m%d",
    "%b %d, %Y",
    "%d-%b-%y",
    "%A, %d %B %Y",
    "%Y/%m/%d 00:00",
    "%m/%d/%y 12:00 AM",
    "%Y-%m-%d 00:00:00-05:00",
    "%Y\u5e74%m\u6708%d\u65e5",
]
MARKS = [("", "."), (",", "."), (".", ","), ("", ","), (" ", ","), ("\u00a0", ","), ("'", ".")]


@given(
    st.sampled_from(SPELLINGS),
    st.sampled_from(MARKS),
    st.sampled_from([",", ";", "\t", "|"]),
    st.sampled_from(["{}", "${}", "{} \u20ac", "USD {}"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "Prices, daily\nAs of 2024-02-14\n\n"]),
    st.booleans(),
)
def test_any_mix_of_conventions(spelling, marks, separator, currency, encoding, newline, title, newest_first):
    cells = [currency.format(f"{value:,}".translate({44: marks[0], 46: marks[1]})) for value in VALUES]
    frame = pd.DataFrame({"Date": DAYS.strftime(spelling), "Close": cells})[:: -1 if newest_first else 1]
    text = title + frame.to_csv(sep=separator, index=False, lineterminator="\n") + "\nSource: a provider\n"
    assert_clean(read(text.replace("\n", newline).encode(encoding)))


@pytest.mark.parametrize(
    "text",
    [
        BODY,
        f"sep=,\nDate,Close\n{BODY}",
        f"# made today\n# Date,Close\n{BODY}\n# end",
        f"Series,X1\nUnit,USD\nRows,5\nDate,Close\n{BODY}",
        f"Date,Close\n,USD\n{BODY}\nTotal,1001249.375\n",
        f"Date,Close\n{ROWS[0]}\n{ROWS[1]}\nDate,Close\n" + "\n".join(ROWS[2:]),
        f"Date,Close\n{BODY}\n\nEqual weights\nDate,Close\n{BODY}",
        f"Date,Close\n{BODY}\n\nDate,Close\n{BODY}",
        f"Date,Close\n2024-01-29,\n{BODY}\n2024-02-14,#N/A\n2024-02-15",
        ",Date,Ticker,Close\n" + "\n".join(f"{i},{row.replace(',', ',ABC,')}" for i, row in enumerate(ROWS)),
        "Date     Close\n" + BODY.replace(",", "   "),
        "Year,Month,Day,Close\n" + BODY.replace("-0", ",").replace("-3", ",3").replace("-1", ",1"),
        "time,Close\n" + "\n".join(f"{day.value // 10**9},{v}" for day, v in zip(DAYS, VALUES, strict=True)),
        "Date,Close\n"
        + "\n".join(f"{(day - pd.Timestamp('1899-12-30')).days},{v}" for day, v in zip(DAYS, VALUES, strict=True)),
        "Datum;Kurs\n30. J\u00e4nner 2024;1.234,5\n31. Jan. 2024;(2,25)\n1. Februar 2024;1,0M\n2 f\u00e9vr. "
        "2024;,125\n13 feb 2024;+17",
        BODY.translate({code: code + 0xFEE0 for code in map(ord, "0123456789.")}),
        gzip.compress(BODY.encode(), mtime=0),
    ],
)
def test_layouts(text):
    assert_clean(read(text))


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n2\n-3e-1\n",
        "value\n1.5\n2\n-0.3",
        "1,5\n2\n-0,3",
        "Wert\n1,5\n2,0\n-0,3",
        ",0\n0,1.5\n1,2\n2,-0.3",
        "nan\n1.5\n\n2\n-.3\nnan",
        '"x"\n"1",1.5\n"2",2\n"3",-0.3',
        "name,y\na,1.5\nb,2\nc,-0.3\nTotal,3.2",
        "t,y\n3,-0.3\n2,2\n1,1.5",
    ],
)
def test_undated_files(text):
    assert read(text).tolist() == [1.5, 2, -0.3]


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        ("2020Q3 2020Q4 2021Q1", "2020-07"),
        ("202011 202012 202101", "2020-11"),
        ("2020M11 2020M12 2021M01", "2020-11"),
        ("1999 2000 2001", "1999"),
        ("Nov-98 Dec-98 Jan-99", "1998-11"),
    ],
)
def test_periods_start_on_their_first_day(cells, first):
    assert read(",y\n" + "".join(f"{cell},0.5\n" for cell in cells.split())).index[0] == pd.Timestamp(first)


def test_ticks_keep_their_times_and_their_order():
    series = read("Date,Time,Bid\n01.03.2024,09:30:01.5,3.5\n01.03.2024,09:30:00,2.5\n01.03.2024,09:30:00,1.5")
    assert (series.tolist(), series.index[-1]) == ([1.5, 2.5, 3.5], pd.Timestamp("2024-03-01 09:30:01.5"))
    for text in (
        "<DATE>,<TIME>,<CLOSE>\n20240301,093000,1.5\n20240301,093100,2.5",
        "20240301 093000;1.5\n20240301 093100;2.5",
    ):
        assert read(text).index[1] == pd.Timestamp("2024-03-01 09:31")
    assert read("Date,Bid\n13.02.2024,1.124\n14.02.2024,1.125").tolist() == [1.124, 1.125]
    shifted = read("t,y\n2024-10-27 02:30+02:00,1.5\n2024-10-27 02:15+01:00,2.5")
    assert shifted.index[1] == pd.Timestamp("2024-10-27 01:15", tz="UTC")


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Cl\u00f4ture", "cp1252"),
        ("Zamkni\u0119cie", "cp1250"),
        ("\u0426\u0435\u043d\u0430", "cp1251"),
        ("\u7d42\u5024", "cp932"),
    ],
)
def test_legacy_encodings(name, encoding):
    series = read(f"Date,{name},Other\n{BODY.replace(chr(10), ',1' + chr(10))},1".encode(encoding), name)
    assert_clean(series)
    assert series.name == name


AMBIGUOUS = [
    (
        "Date,y\n01/02/2024,1.5\n02/02/2024,2.5",
        "day first or month first.*--date-order",
        {"date_order": "dmy"},
        [1.5, 2.5],
    ),
    ("Date;y\n2024-01-01;1.234\n2024-01-02;2.345", "--decimal", {"decimal": ","}, [1234, 2345]),
    ('Date,y\n2024-01-01,"1,234"\n2024-01-02,"2,345"', "--decimal", {"decimal": ","}, [1.234, 2.345]),
    ("1,5\n2,5\n3,5", "--decimal.*--separator", {"decimal": ","}, [1.5, 2.5, 3.5]),
    (
        "Date,Open,Adj Close\n2024-01-01,1,2\n2024-01-02,3,4",
        "--column: Open, 'Adj Close'",
        {"column": "adj close"},
        [2, 4],
    ),
    ("Date,y\nweek 1 of 24,1.5\nweek 2 of 24,2.5", "--date-column none", {"date_column": "none"}, [1.5, 2.5]),
]


@pytest.mark.parametrize(("text", "message", "options", "values"), AMBIGUOUS)
def test_what_is_ambiguous_names_the_flag_that_settles_it(text, message, options, values):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text, **options).tolist() == values


def test_several_tickers_need_their_full_name():
    text = (
        "Price,Close,Close,Low,High\nTicker,SPY,QQQ,SPY,SPY\nDate,,,,\n2024-01-01,1.5,2.5,1,2\n2024-01-02,3.5,4.5,3,4"
    )
    with pytest.raises(ValueError, match="'Close SPY', 'Close QQQ'"):
        read(text, "Close")
    assert read(text, "Close QQQ").tolist() == read(text, "QQQ").tolist() == [2.5, 4.5]


@pytest.mark.parametrize("row", range(5))
@pytest.mark.parametrize("spoil", ["{0},12x", "{0},inf", "{0},#DIV/0!", "{0},1,234.5", "2024-13-45,{1}"])
def test_a_spoilt_row_is_never_read_past(row, spoil):
    rows = list(ROWS)
    rows[row] = spoil.format(*rows[row].split(","))
    with pytest.raises(ValueError, match=f"line {row + 2}|quote"):
        read("Date,Close\n" + "\n".join(rows), "Close")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1.5\nabc\n2.5\n3.5\n4.5\n", "line 2"),
        ("inf\n2.5\n3.5\n4.5", "line 1"),
        ("#REF!\n2.5\n3.5\n4.5", "line 1"),
        ("name,y\na,#REF!\nb,2.5\nc,3.5\nd,4.5", "line 2"),
        ("1.5\n2.5\n3.5\n4.5.1", "line 4"),
        ("\n".join([ROWS[0], ROWS[2], ROWS[1], ROWS[3]]), "out of order at line 3"),
        ("\n".join([*ROWS, ROWS[4]]), "repeated in line 6"),
        ("Date;y\n2024-01-01;1,5\n2024-01-02;2.5\n2024-01-03;3,5", "decimal mark"),
        ("Date,y\n2024-01-01,1,234.5\n2024-01-02,2,234.5", "hold the separator"),
        ("\n".join([*ROWS[:3], ROWS[3].replace(",", ',"'), ROWS[4]]), "quote"),
        ("<html><body>Not found</body></html>", "web page"),
        ('{"close": [1,2,3]}', "JSON"),
        ("Date,Close\n", "no numbers"),
        ("", "empty"),
        (b"PAR1 cut", "cannot be read"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
        (gzip.compress(BODY.encode(), mtime=0)[:-9], "cut short"),
    ],
)
def test_bad_files_name_their_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_dropped_and_ignored_rows_are_reported():
    with pytest.warns(UserWarning) as notices:
        read(f"Date,y\n2024-01-01,.\n2024-01-02,null\n{BODY}\n\nAnnual\n,y\n2020,1\n2021,2\n2022,3\n2023,4")
    assert [str(n.message) for n in notices] == [
        "Read the first table, and ignored a second one, from line 10 on.",
        "Dropped 2 rows with no value in 'y'.",
    ]


def test_parquet_workbooks_arrays_and_archives(tmp_path):
    frame = pd.DataFrame({"Close": VALUES, "Note": "x"}, DAYS.rename("Date"))
    frame[::-1].to_parquet(tmp_path / "a.parquet")
    frame.set_axis(DAYS.strftime("%d/%m/%Y")).to_parquet(tmp_path / "b.parquet")
    with pd.ExcelWriter(tmp_path / "c.xlsx") as book:
        pd.DataFrame({"About": ["Daily closes"]}).to_excel(book, sheet_name="Cover", index=False)
        frame.to_excel(book, sheet_name="Data", startrow=3, startcol=1)
    with zipfile.ZipFile(tmp_path / "d.zip", "w") as archive:
        archive.writestr("prices.csv", BODY)
    for file in sorted(tmp_path.iterdir()):
        assert_clean(bx.read_series(file))
    np.save(tmp_path / "e.npy", np.column_stack([np.ones(5), VALUES]).astype(">f8"))
    assert bx.read_series(tmp_path / "e.npy", 2).tolist() == VALUES
    np.save(tmp_path / "f.npy", [1.0, np.nan, 2.0])
    assert bx.read_series(tmp_path / "f.npy").isna().tolist() == [False, True, False]
    with pd.ExcelWriter(tmp_path / "g.xlsx") as book:
        for sheet, sign in (("Up", 1), ("Down", -1)):
            (sign * frame[["Close"]]).to_excel(book, sheet_name=sheet)
    with pytest.raises(ValueError, match="--sheet"):
        bx.read_series(tmp_path / "g.xlsx")
    assert_clean(-bx.read_series(tmp_path / "g.xlsx", sheet="Down"))


def test_transforms():
    expected = {
        "diff": [2, -1],
        "log": np.log([2, 4, 3]),
        "logreturn": np.log([2, 0.75]),
        "return": [1, -0.25],
    }
    for transform, values in expected.items():
        assert read("2\n4\n3", transform=transform).to_numpy() == pytest.approx(values)
    with pytest.raises(ValueError, match=r"above 0.*2024-01-31"):
        read(BODY, transform="logreturn")
