"""Save a table in every format that Python can write, and catch what the reader says of it."""

import bz2
import gzip
import lzma
import warnings
import zipfile
from pathlib import Path

import pandas as pd
import pyreadstat
import rdata
import xlwt

import bayes_sae as bs


def _old_excel(table, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate([list(table), *table.astype(object).to_numpy().tolist()]):
        for j, value in enumerate(row):
            sheet.write(i, j, None if pd.isna(value) else value)
    book.save(path)


def _objects(table):
    return table.astype({name: object for name in table if table[name].dtype.kind == "O"})


FORMATS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "xlsx": lambda table, path: table.to_excel(path, index=False, engine="openpyxl"),
    "xls": _old_excel,
    "ods": lambda table, path: table.to_excel(path, index=False, engine="odf"),
    "parquet": lambda table, path: table.to_parquet(path),
    "feather": lambda table, path: table.to_feather(path),
    "dta": lambda table, path: pyreadstat.write_dta(_objects(table), path),
    "old.dta": lambda table, path: table.to_stata(path, write_index=False, version=114),
    "sav": lambda table, path: pyreadstat.write_sav(_objects(table), path),
    "zsav": lambda table, path: pyreadstat.write_sav(_objects(table), path, compress=True),
    "por": lambda table, path: pyreadstat.write_por(_objects(table), path),
    "xpt": lambda table, path: pyreadstat.write_xport(_objects(table), path),
    "rds": lambda table, path: rdata.write_rds(path, _objects(table)),
    "RData": lambda table, path: rdata.write_rda(path, {"firms": _objects(table)}),
}


def _zipped(path):
    content = path.read_bytes()
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/", "")
        archive.writestr("export/table", content)
        archive.writestr("__MACOSX/export/._table", "litter")


PACKINGS = {
    "none": lambda path: None,
    "gzip": lambda path: path.write_bytes(gzip.compress(path.read_bytes())),
    "bz2": lambda path: path.write_bytes(bz2.compress(path.read_bytes())),
    "xz": lambda path: path.write_bytes(lzma.compress(path.read_bytes(), preset=0)),
    "zip": _zipped,
}


def saved(table, name):
    FORMATS[name.partition(".")[2]](table, name)
    return name


def written(text, name="table.csv", encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return name


def told(function, *arguments, **options):
    """The result, and all its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    return result, "\n".join(str(w.message) for w in caught if w.category is bs.SAEWarning)


def lists(table):
    """Columns as lists, with None for what is missing."""
    return {name: [None if pd.isna(v) else v for v in table[name].tolist()] for name in table}
