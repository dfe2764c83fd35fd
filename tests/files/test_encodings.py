"""Text in a code page; and formats that are easily mistaken, or that would fill the memory."""

import io
import warnings
import zipfile
from types import SimpleNamespace

import openpyxl
import pandas as pd
import pyreadstat
import pytest

import hte_frontier as hf
from hte_frontier.files import workbooks

PLACES = {
    "cp1252": ["Düsseldorf", "Nürnberg", "Gießen"],
    "cp1250": ["Plzeň", "České Budějovice", "Ústí nad Labem"],
    "cp1251": ["Київ", "Львів", "Одеса"],
    "cp1253": ["Αθήνα", "Θεσσαλονίκη", "Πάτρα"],
    "cp1254": ["İstanbul", "Muğla", "Şanlıurfa"],
    "cp932": ["東京都", "さいたま市", "大阪府"],
    "gbk": ["上海市", "广州市", "重庆市"],
    "mac_roman": ["Düsseldorf", "Nürnberg", "Gießen"],
    "utf-8": ["Łódź", "東京", "Zürich"],
}


def said_and_read(source, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = hf.read_table(source, **options)
    return " ".join(str(warning.message) for warning in caught), table


@pytest.mark.parametrize("form", ["csv", "strings", "labels"])
@pytest.mark.parametrize("encoding", PLACES)
def test_a_code_page_is_read_and_shown_but_its_labels_are_not_kept(tmp_path, encoding, form):
    places, path = PLACES[encoding] * 10, tmp_path / "a"
    stored = pd.DataFrame({"place": [p.encode(encoding).decode("latin-1") for p in places], "y": 1})
    if form == "csv":
        path.write_bytes(stored.to_csv(index=False).encode("latin-1"))
    else:
        stored = stored.astype({"place": "category"} if form == "labels" else {})
        stored.to_stata(path, version=114 if form == "labels" else 117, write_index=False)
    said, table = said_and_read(path)
    assert table.place.tolist() == places
    assert not said if encoding == "utf-8" else "--encoding" in said and places[0] in said
    assert places[0] not in " ".join(table.attrs["notes"])
    said, table = said_and_read(path, encoding=encoding)
    assert table.place.tolist() == places and not said


def test_the_first_accent_may_come_late():
    text = "y,place\n" + "1.25,Berlin\n" * 300_000 + "2.5,Москва\n3.5,Казань\n"
    assert hf.read_table(io.BytesIO(text.encode("cp1251"))).place.iloc[-1] == "Казань"


def test_an_encoding_that_does_not_fit_is_refused():
    with pytest.raises(hf.InputError, match="not valid utf-8"):
        hf.read_table(io.BytesIO("a,b\nGießen,1\n".encode("cp1252")), encoding="utf-8")


def test_an_spss_portable_file_is_read_under_any_name(tmp_path):
    data = pd.DataFrame({"PAY": [1.5, None, 3], "TOWN": ["Leeds", "York", "Hull"]})
    pyreadstat.write_por(data, tmp_path / "a.txt", column_labels=["Weekly pay", None])
    table = hf.read_table(tmp_path / "a.txt")
    pd.testing.assert_frame_equal(table, data, check_dtype=False)
    assert table.attrs["variable_labels"] == {"PAY": "Weekly pay"}


def book_with(cell, value):
    book = openpyxl.Workbook()
    for row in [["x", "y"], *([k, k % 3] for k in range(50))]:
        book.active.append(row)
    book.active[cell] = value
    book.active[cell].number_format = "0.00"
    book.save(content := io.BytesIO())
    return io.BytesIO(content.getvalue())


@pytest.mark.parametrize("cell", ["XFD900", "H999999"])
def test_a_stray_cell_is_named_before_the_sheet_is_loaded(monkeypatch, cell):
    assert hf.read_table(book_with(cell, None)).shape == (50, 2)  # a format alone is harmless
    unloadable = SimpleNamespace(
        from_filelike=lambda stream: SimpleNamespace(sheet_names=["Sheet"])
    )
    monkeypatch.setattr(workbooks, "CalamineWorkbook", unloadable)
    with pytest.raises(hf.InputError, match=f"spans A1:{cell}"):
        hf.read_table(book_with(cell, "oops"))


def test_a_stray_cell_in_an_open_document_sheet_is_named_before_it_opens(monkeypatch):
    one = '<table:table-cell office:value-type="float" office:value="1"/>'
    gap = '<table:table-cell table:number-columns-repeated="27"/>'
    rows = [("", one * 3), (' table:number-rows-repeated="900000"', gap), ("", gap + one)]
    body = "".join(f"<table:table-row{n}>{cells}</table:table-row>" for n, cells in rows)
    with zipfile.ZipFile(content := io.BytesIO(), "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("content.xml", f'<table:table table:name="A">{body}</table:table>')
    monkeypatch.delattr(workbooks, "CalamineWorkbook")
    with pytest.raises(hf.InputError, match="spans A1:AB900002"):
        hf.read_table(io.BytesIO(content.getvalue()))
