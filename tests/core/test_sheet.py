import datetime
import zipfile

import openpyxl
import pytest

from mdpsolve import InputError
from mdpsolve._core.spreadsheets.sheet import Sheet, column_name, read_sheet


def saved(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_sheet(tmp_path / "t.csv")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def patched(path, old, new, part="xl/worksheets/sheet2.xml"):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts[part]
    parts[part] = parts[part].replace(old, new)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "Line 1; March\n\nname,rate\nCafé,0.25\n",
        "Line 1, March, draft\r\n;\r\nname;rate\r\nCafé;0,25\r\n",
        "Line 1\r\rname\trate\rCafé\t0,25",
        'sep=,\n\n"name", "rate"\n"Café", "0,25"\n',
    ],
)
def test_text_as_people_save_it(tmp_path, text, encoding):
    sheet = saved(tmp_path, text.encode(encoding))
    assert (sheet.rows[2], sheet.text(3, 0), sheet.number(3, 1)) == (["name", "rate"], "Café", 0.25)
    assert bool(sheet.notes) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("cells", "number"),
    [
        (["1,200", "0,5"], 1.2),
        (["1,200", "0.5"], 1200),
        (["1.200", "0,5"], 1200),
        (["1.200,5"], 1200.5),
        (["1\u202f200,5 €"], 1200.5),
        (["$1,200.50"], 1200.5),
        (["0,266"], 0.266),
        (["2,5E-01"], 0.25),
        (["1/4"], 0.25),
    ],
)
def test_numbers(cells, number):
    assert Sheet("t", [cells]).number(0, 0) == number


@pytest.mark.parametrize(
    "text", ["1,200", "1.200", "1 1/2", "1/0", "1e999", "nan", "1,2,3", "5%", ""]
)
def test_what_is_not_one_number_names_its_cell(text):
    with pytest.raises(InputError, match="cell B2"):
        Sheet("t", [[], ["", text]]).number(1, 1)


def test_columns_have_the_names_that_excel_gives_them():
    assert all(column_name(i) == openpyxl.utils.get_column_letter(i + 1) for i in range(800))


def test_a_sheet_is_chosen_by_name(tmp_path):
    path = workbook(tmp_path / "b.xlsx", Products=[[1]], Times=[[2]])
    assert read_sheet(f"{path}:times").number(0, 0) == 2
    assert read_sheet(path, likely="product").number(0, 0) == 1
    assert read_sheet(path, likely="site\ntimes\nproduct").number(0, 0) == 2
    with pytest.raises(InputError, match="which sheet"):
        read_sheet(path)
    with pytest.raises(InputError, match="did you mean 'Times'"):
        read_sheet(f"{path}:Time")


def test_formulas_give_their_saved_results_and_never_a_blank(tmp_path):
    path = workbook(tmp_path / "b.xlsx", A=[["=1/4", "=1/5", "=1/6", "#REF!", '=""']])
    for formula, result in ((b"1/4", b"0.25"), (b"1/6", b"0")):
        patched(path, formula + b"</f><v />", formula + b"</f><v>" + result + b"</v>")
    sheet = read_sheet(patched(path, b'r="E1"', b'r="E1" t="str"'))
    assert (sheet.number(0, 0), sheet.text(0, 4)) == (0.25, "")
    for column, cause in (
        (1, "B1 is a formula"),
        (2, "C1 is a formula"),
        (3, "D1 holds the error"),
    ):
        with pytest.raises(InputError, match=cause):
            sheet.number(0, column)


def test_times_are_durations_and_dates_are_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active.append([0.0625, 1.25, 1.25, datetime.date(2024, 1, 3)])
    for cell, style in zip(book.active[1], ["h:mm", "[h]:mm", "h:mm"], strict=False):
        cell.number_format = style
    book.save(tmp_path / "b.xlsx")
    sheet = read_sheet(tmp_path / "b.xlsx")
    assert sheet.rows[0][:3] == [datetime.timedelta(hours=hours) for hours in (1.5, 30, 30)]
    with pytest.raises(InputError, match="D1 is a date"):
        sheet.number(0, 3)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"<sheetData>", lambda: b"<sheetData>" + b" " * 33_000_000, "unpacks to more"),
        (b"<worksheet", lambda: b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet', "entities"),
        (b'<row r="1"', lambda: b'<row r="2000000000"', "spans more"),
        (b"</sheetData>", lambda: b"", "damaged"),
    ],
)
def test_oversized_and_broken_workbooks_are_refused(tmp_path, old, new, cause):
    path = patched(workbook(tmp_path / "b.xlsx", A=[[1]]), old, new())
    with pytest.raises(InputError, match=cause):
        read_sheet(f"{path}:A", max_cells=1000)


@pytest.mark.parametrize(
    ("start", "repeats", "cause"),
    [
        (b"1,", 2_000_001, "4 MB"),
        (b"\n", 2_100_001, "cells"),
        (b"\xd0\xcf\x11\xe0", 1, "an .xls file"),
        (b"PK\x03\x04", 1, "cut short"),
        (b"\x89PNG\0", 1, "not text"),
    ],
)
def test_other_files_are_refused(tmp_path, start, repeats, cause):
    with pytest.raises(InputError, match=cause):
        saved(tmp_path, start * repeats)


@pytest.mark.parametrize(
    "cells",
    [
        b'<c r="A1"><v>1</v></c><c r="B1" t="str"><f>2+3</f></c>',
        b'<c r="A1"><f t="array" ref="A1:B1">{2,3}</f><v>0</v></c><c r="B1"><v>0</v></c>',
        b'<c r="A1"><f t="array" ref="A1:B1">{2,3}</f></c>',
    ],
)
def test_text_and_array_formulas_need_a_saved_result(tmp_path, cells):
    path = patched(workbook(tmp_path / "b.xlsx", A=[[7]]), b'<c r="A1" t="n"><v>7</v></c>', cells)
    with pytest.raises(InputError, match="B1 is a formula with no saved result"):
        read_sheet(path).text(0, 1)
