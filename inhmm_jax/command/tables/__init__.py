"""Reading a spreadsheet as its owner saved it: bytes, rows, columns, numbers, dates, steps."""
