"""Workbooks, as a spreadsheet saves them and with their XML changed."""

import csv
import io
import zipfile
from contextlib import suppress
from datetime import datetime

import openpyxl

SHEET = "xl/worksheets/sheet1.xml"


def workbook(**sheets):
    """The bytes of a workbook that has these rows on each sheet."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def as_workbook(text):
    """A CSV once a spreadsheet has opened and saved it: numbers and local times are no longer text."""
    return workbook(Sheet1=[list(map(_typed, row)) for row in csv.reader(io.StringIO(text))])


def _typed(cell):
    with suppress(ValueError):
        return float(cell)
    with suppress(ValueError):
        return cell if (moment := datetime.fromisoformat(cell)).tzinfo else moment
    return cell or None


def parts_of(book):
    with zipfile.ZipFile(io.BytesIO(book)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def packed(parts, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(saved := io.BytesIO(), "w", method) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return saved.getvalue()


def edited(book, old, new, part=SHEET):
    parts = parts_of(book)
    xml = parts[part].replace(b" />", b"/>")  # openpyxl writes the space unless lxml is installed
    assert old in xml
    return packed(parts | {part: xml.replace(old, new)})
