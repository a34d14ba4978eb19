def save(folder, content, name="input.csv"):
    """Write text or bytes as they are, line ends included, and return the path."""
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def save_sheet(path, rows):
    """Write rows on the sheet Data of an xlsx, xls or ods file, each by its own library."""
    {".xlsx": _save_xlsx, ".xls": _save_xls, ".ods": _save_ods}[path.suffix](path, rows)
    return path


def _save_xlsx(path, rows):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.title = "Data"
    for i, row in enumerate(rows, start=1):
        for j, value in enumerate(row, start=1):
            cell = book.active.cell(i, j, value)
            cell.data_type = "s" if isinstance(value, str) else "n"
    book.save(path)


def _save_xls(path, rows):
    import xlwt

    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    book.save(path)


def _save_ods(path, rows):
    from odf import opendocument, table, text

    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="Data")
    for row in rows:
        sheet.addElement(line := table.TableRow())
        for value in row:
            if isinstance(value, str):
                line.addElement(cell := table.TableCell(valuetype="string"))
                cell.addElement(text.P(text=value))
            else:
                line.addElement(table.TableCell(valuetype="float", value=value))
    book.spreadsheet.addElement(sheet)
    book.save(path)
