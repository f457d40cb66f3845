"""Files of positions as people write them."""

import io

import pandas as pd
import pytest

from bctx_fast.reading.options import ReadOptions
from bctx_fast.reading.positions import read_positions
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings

NAMES = ["AZN.L", "GSK.L", "NA", "7203", "0005", "NET", "Société Générale"]
BOOK = {"AZN.L": 2500.5, "GSK.L": -1000.0}


def read(content, column=None, counts_shares=False, **options):
    """The amounts, and the warnings as one text."""
    data = content.encode() if isinstance(content, str) else content
    with collect_warnings() as notes:
        amounts = read_positions(io.BytesIO(data), NAMES, ReadOptions(**options), column, counts_shares)
    return amounts, " ".join(notes)


@pytest.mark.parametrize(
    "text",
    [
        "name,amount\nAZN.L,2500.5\nGSK.L,-1000\n",
        "AZN.L,2500.5\r\nGSK.L,-1000",
        ",0\nAZN.L,2500.5\nGSK.L,-1000\n",
        ",what,much\n0,AZN.L,2500.5\n1,GSK.L,-1000\n",
        "Wertpapier;Betrag\nAZN.L;2.500,50 €\nGSK.L;-1.000 €\n",
        "sep=;\nAZN.L;2 500,5\nGSK.L;1 000-\n",
        '"AZN.L","$2,500.50"\n"GSK.L","($1,000.00)"\n',
        "  AZN.L \t 2500.5\n\n GSK.L\t\u22121000\n",
        "AZN.L   2500.5\nGSK.L    -1K\n",
        "amount,name\n2500.5,AZN.L\n-1000,GSK.L\n",
        "AZN.L,GSK.L\n2500.5,-1000\n",
        "Name,Ticker,Quantity,Price,Market Value\nAstra,AZN.L,25,100.02,2500.5\nGlaxo,GSK.L,-50,20,-1000\n",
        "Book 7\nAs of,20240131\n\nTicker,Amount\n# long\nAZN.L,2500.5\nTicker,Amount\nGSK.L,-1000\n",
    ],
)
def test_layouts_that_need_no_warning(text):
    assert read(text) == (BOOK, "")


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("AZN.L,2000\nGSK.L,-1000\nAZN.L,500.5\n", "repeated: AZN.L"),
        ("azn.l,2500.5\nGSK.L,-1000\n", "differ in case"),
        ("AZN.L,2500.5\nGSK.L,-1000\nTotal,1500.5\n", "total in line 3."),
        ("AZN.L,2500.5\nGSK.L,-1000\n,1500.5\nGross,3500.5\n", "total in line 4."),
        ("AZN.L,2500.5\nLong total,2500.5\nGSK.L,-1000\nTotal,9000\n", "not the sum"),
        ("AZN.L,2500.5\nGSK.L,-1000\n\nSource: the custodian\n", "from line 4"),
        ("name,side,amount\nAZN.L,Long,2500.5\nGSK.L,Short,1000\n", "signs of the amounts from column 'side'"),
        ("name,ccy,amount\nAZN.L,GBP,2500.5\nGSK.L,USD,-1000\n", "No amount is converted"),
    ],
)
def test_what_is_tidied_is_told(text, note):
    amounts, notes = read(text)
    assert amounts == BOOK
    assert note in notes


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("NA,1\n7203,2\n0005,3\nNET,6\n", {"NA": 1, "7203": 2, "0005": 3, "NET": 6}),
        ("7203,250\n5,100\n", {"7203": 250, "0005": 100}),
        ("7203,250", {"7203": 250}),
        ("NA,62.5%\nNET,(25%)\n7203,0\n", {"NA": 0.625, "NET": -0.25, "7203": 0}),
        ("name,weight (%)\nNA,60\nNET,40\n", {"NA": 0.6, "NET": 0.4}),
        ('NA,"250,000"\n', {"NA": 250_000}),
        ("NA;250.000\n", {"NA": 250_000}),
        ("NA,0.125\nNET,1.125\n", {"NA": 0.125, "NET": 1.125}),
    ],
)
def test_odd_names_and_numbers(text, expected):
    assert read(text)[0] == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252", "mac-roman"])
def test_encodings(encoding):
    assert read("Société Générale;1,5\nNA;2\n".encode(encoding))[0] == {"Société Générale": 1.5, "NA": 2}


def test_a_workbook_and_parquet():
    frame = pd.DataFrame({"name": [7203, "NA"], "weight %": [1.125, -0.125]})
    stream = io.BytesIO()
    with pd.ExcelWriter(stream, engine="openpyxl") as writer:
        pd.DataFrame({"made": [2024]}).to_excel(writer, sheet_name="cover")
        frame.to_excel(writer, sheet_name="book", startrow=2)
    assert read(stream.getvalue())[0] == {"7203": 1.125, "NA": -0.125}
    assert read(pd.Series(BOOK).to_frame("amount").to_parquet())[0] == BOOK


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("AZN,1\nGSK.L,2\nGKS.L,3\n", r"'AZN' \(line 1; did you mean 'AZN.L'\?\), 'GKS.L' \(line 3; did you mean 'GSK"),
        ("name,amount\nXX,1\nYY,2\n", "no prices of 'XX' .* 'YY'"),
        ("NA,1\nNET,2\nTotal SA,7\n", "no prices of 'Total SA'"),
        ("NA,lots\nNET,2\n7203,1\n", "'NA' in line 1, 'lots', is not a number"),
        ("NA,1\nNET,\n", "'NET' in line 2"),
        ("NA,1\nNET,2\nGSK.L;3\n", "position in line 3"),
        ("NA,1\n,7\n", "line 2 has no name"),
        ("NA,10%\nNET,5\n", "per cent, but not in line 2"),
        ("name,amount\nNA,1,500\nNET,20\n", "more cells in line 2"),
        ("NA,1,500\nNET,20\n", "Several columns"),
        ("name,shares\nNA,1\n", "add --shares"),
        ("NA,$1\nNET,£2\n", "several currencies"),
        ("NA,short,5\nNET,long,-2\n", "does not go with"),
        ('NA,"1\nNET,2\n', "quote"),
        ("NA,5\nNA,-5\n", "empty"),
        ("name,amount\n", "No positions"),
    ],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_options_settle_what_the_file_leaves_open():
    with pytest.raises(InputError, match="--positions-decimal"):
        read("NA;1.500\n", usual_decimal=".")
    assert read("NA;1.500\n", decimal=".")[0] == {"NA": 1.5}
    text = "name,qty,value\nNA,3,40\n"
    assert read(text, counts_shares=True)[0] == read(text, "qty")[0] == {"NA": 3}
