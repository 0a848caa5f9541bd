"""The ways in which people save a panel.

`WRITERS` maps a name to a function (frame, folder) -> path. The frame has the columns id, year, y (0/1) and x (float),
and a model fitted to the file must give the same result as one fitted to the frame.
"""

import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

Writer = Callable[[pd.DataFrame, Path], Path]


def unchanged(value):
    return value


def saved_by(name, save) -> Writer:
    def write(frame, folder):
        path = Path(folder) / name
        save(frame, path)
        return path

    return write


def text(change=unchanged, edit=unchanged, *, name="panel.csv", encoding="utf-8", **csv_options) -> Writer:
    def save(frame, path):
        written = change(frame).to_csv(index=False, lineterminator="\n", **csv_options)
        path.write_bytes(edit(written).encode(encoding))

    return saved_by(name, save)


def outcome_as(no, yes):
    return lambda frame: frame.assign(y=frame["y"].map({0: no, 1: yes}))


def ids_as(spell):
    return lambda frame: frame.assign(id=[spell(int(code)) for code in pd.factorize(frame["id"], sort=True)[0]])


def dates_as(spelling):
    def change(frame):
        years = frame["year"] if frame["year"].min() > 1900 else frame["year"] + 2000
        return frame.assign(year=pd.to_datetime(years.astype(str) + "-03-31").dt.strftime(spelling))

    return change


def with_note(note):
    return lambda frame: frame.assign(note=note)


def with_incomplete_row(frame):
    """Add a row of a new unit whose x is missing, which a fit drops."""
    new_id = frame["id"].max() + 1 if frame["id"].dtype.kind in "iuf" else "new unit"
    return pd.concat([frame, frame.head(1).assign(id=new_id, x=np.nan)], ignore_index=True)


def save_r(frame, path, *, classes=None, compression="gzip", name="panel"):
    """Write an .rds or .rda file, with other R classes than data.frame if asked."""
    from rdata.conversion import convert_python_to_r_data, convert_python_to_r_object
    from rdata.unparser import unparse_file

    kind = path.suffix[1:]
    frame = frame.astype(
        {column: "string[python]" for column in frame if pd.api.types.is_string_dtype(frame[column].dtype)}
    )
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    data = convert_python_to_r_data({name: frame} if kind == "rda" else frame, file_type=kind)
    if classes:
        attribute = (data.object.value[0] if kind == "rda" else data.object).attributes
        while (attribute.tag.referenced_object or attribute.tag).value.value != b"class":
            attribute = attribute.value[1]
        attribute.value = (convert_python_to_r_object(np.array(classes)), attribute.value[1])
    unparse_file(path, data, file_type=kind, compression=compression)


def save_with_readstat(function, **options):
    def save(frame, path):
        import pyreadstat

        getattr(pyreadstat, function)(frame, str(path), **options)

    return save


def save_titled_sheet(frame, path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        frame.to_excel(book, index=False, startrow=2, startcol=1)
        book.sheets["Sheet1"]["A1"] = "Labour force panel"
        book.book.create_sheet("Sheet2")


def save_ods(frame, path):
    def cell(value):
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p></table:table-cell>'
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    rows = [frame.columns, *frame.itertuples(index=False)]
    table = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    spaces = [
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table", "text")
    ]
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {' '.join(spaces)}><office:body><office:spreadsheet>"
            f'<table:table table:name="data">{table}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )


OUTCOME_LABELS = {"y": {0: "stays home", 1: "works"}}

WRITERS: dict[str, Writer] = {
    "csv": text(),
    "tsv": text(name="panel.tsv", sep="\t"),
    "pipes": text(name="panel.txt", sep="|"),
    "spaces": text(name="panel.txt", sep=" ", na_rep="NA"),
    "gzip": saved_by("panel.csv.gz", lambda frame, path: frame.to_csv(path, index=False)),
    "gzip_tsv": saved_by("panel.tsv.gz", lambda frame, path: frame.to_csv(path, index=False, sep="\t")),
    "zip": saved_by("panel.csv.zip", lambda frame, path: frame.to_csv(path, index=False)),
    "row_numbers": saved_by("panel.csv", lambda frame, path: frame.to_csv(path)),
    "byte_order_mark": text(encoding="utf-8-sig"),
    "utf16": text(name="panel.txt", sep="\t", encoding="utf-16"),
    "utf16_without_mark": text(encoding="utf-16-le"),
    "cp1252": text(with_note("Zürich – 5 €"), encoding="cp1252"),
    "windows_lines": text(edit=lambda written: written.replace("\n", "\r\n")),
    "decimal_commas": text(sep=";", decimal=","),
    "quoted_decimal_commas": text(decimal=","),
    "declared_separator": text(edit=lambda written: "sep=;\n" + written, sep=";"),
    "all_quoted": text(quoting=1),
    "title": text(edit=lambda written: "Labour force panel, 2024 release\n\n" + written),
    "padded_title": text(edit=lambda written: "Labour force panel,,,\n,,,\n" + written),
    "totals": text(edit=lambda written: written + "Total,,7,1.5\n\nSource: a survey\n"),
    "blank_rows": text(edit=lambda written: written.replace("\n", "\n\n,,,\n  \n", 3) + ",,,\n\n"),
    "padded_cells": text(edit=lambda written: written.replace(",", " , ").replace("\n", " \n")),
    "trailing_separators": text(edit=lambda written: written.replace("\n", ",\n")),
    "missing_as_point": text(with_incomplete_row, na_rep="."),
    "missing_as_na": text(with_incomplete_row, na_rep="NA"),
    "yes_no": text(outcome_as("no", "Yes")),
    "true_false": text(outcome_as("FALSE", "TRUE")),
    "mixed_case_truth": text(outcome_as("fAlSe", "true")),
    "zero_padded_ids": text(ids_as(lambda code: "0" * (code % 3) + str(code // 3 + 1))),
    "long_ids": text(ids_as(lambda code: str(10**18 + code))),
    "very_long_ids": text(ids_as(lambda code: str(10**24 + code))),
    "iso_dates": text(dates_as("%Y-%m-%d")),
    "day_first_dates": text(dates_as("%d/%m/%Y")),
    "month_first_dates": text(dates_as("%m/%d/%Y")),
    "dotted_dates": text(dates_as("%d.%m.%Y"), sep=";", decimal=","),
    "stata_dates": text(dates_as("%d%b%Y")),
    "stata": saved_by("panel.dta", lambda frame, path: frame.to_stata(path, write_index=False)),
    "stata_labels": saved_by(
        "panel.dta", lambda frame, path: frame.to_stata(path, write_index=False, value_labels=OUTCOME_LABELS)
    ),
    "parquet": saved_by("panel.parquet", lambda frame, path: frame.to_parquet(path)),
    "parquet_index": saved_by("panel.parquet", lambda frame, path: frame.set_index(["id", "year"]).to_parquet(path)),
    "excel": saved_by("panel.xlsx", lambda frame, path: frame.to_excel(path, index=False)),
    "excel_title": saved_by("panel.xlsx", save_titled_sheet),
    "ods": saved_by("panel.ods", save_ods),
    "rds": saved_by("panel.rds", save_r),
    "rda": saved_by("panel.rda", lambda frame, path: save_r(frame, path, compression="bzip2")),
    "rda_data_table": saved_by(
        "panel.rda", lambda frame, path: save_r(frame, path, classes=["data.table", "data.frame"], compression="xz")
    ),
    "spss": saved_by("panel.sav", save_with_readstat("write_sav")),
    "spss_labels": saved_by("panel.sav", save_with_readstat("write_sav", variable_value_labels=OUTCOME_LABELS)),
    "sas_transport": saved_by("panel.xpt", save_with_readstat("write_xport")),
}
