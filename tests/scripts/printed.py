"""Read back the tables that the scripts print."""

import re


def _value(cell):
    """The number that a cell begins with, or else its text."""
    number = re.fullmatch(r"(-?[\d.]+(?:e[-+]\d+)?|nan|inf)( \(.*\))?", cell.replace(",", ""))
    return float(number[1]) if number else cell


def tables(text):
    """Each table, as a list of rows that are dicts by column."""
    found = []
    for body in re.findall(r"(?:^\|.*\n?)+", text, re.MULTILINE):
        header, _, *rows = (
            [cell.strip() for cell in line.split("|")[1:-1]] for line in body.splitlines()
        )
        found.append([dict(zip(header, map(_value, row), strict=True)) for row in rows])
    return found
