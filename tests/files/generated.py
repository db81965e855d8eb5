"""Random tables, written in random dialects that R's read.table reads too."""

import numpy as np
import pandas as pd

NAMES = ["y", "age", "Sale.Price", "x_1", "dose mg", "größe", "a,b", "n#", "T", "X2", "p;q", "it's"]
LABELS = ["a", "north", "New York", "type 1", "x#y", "O'Neil", "Lyon, FR", 'a 5" nail', "é", "#3"]
COMMENTS = ["# note", "#", "# made by hand, 2020", "## a; b; c", "#source: x", "# it's 5\" long"]


def table_and_text(seed):
    """A frame, its file, and the `sep` and `dec` that read.table needs for it."""
    random = np.random.default_rng(seed)

    def pick(choices):
        return choices[random.integers(len(choices))]

    rows, names = pick([4, 9, 30, 450]), random.choice(NAMES, random.integers(2, 7), replace=False)
    frame = pd.DataFrame({str(name): _column(random, rows, j) for j, name in enumerate(names)})
    sep = pick(["", "", "", ",", "\t", ";"])
    dec, quote_all = pick(".,") if sep == ";" else ".", random.random() < 0.4
    gaps = pick(
        [[" "], ["\t"], [" ", "  ", "    "], [" ", "\t"], ["\t", "\t\t"], [" \t", "\t ", " "]]
    )
    single = not sep and random.random() < 0.2 and gaps != ["\t"]  # in a regular table, ' is data

    def cell(value):
        if pd.isna(value):
            return "NA"
        if not isinstance(value, str):
            return f"{value:.10g}".replace(".", dec)
        if not (quote_all or set(value) & set("\"'#" + (sep or " "))):
            return value
        if single and "'" not in value:
            return f"'{value}'"
        return '"' + value.replace('"', '""' if sep else '\\"') + '"'

    lines = [list(map(cell, frame)), *(list(map(cell, row)) for row in frame.to_numpy(object))]
    if random.random() < 0.3:
        lines[1:] = [[cell(str(j)), *cells] for j, cells in enumerate(lines[1:], 1)]
    edges = ["", " ", "\t"] if not sep and random.random() < 0.3 else [""]
    has_comments, text = random.random() < 0.4, []
    for cells in lines:
        while has_comments and random.random() < (0.1 if text else 0.6):
            text.append(pick(["", *COMMENTS]))
        line = "".join(each + (sep or pick(gaps)) for each in cells[:-1]) + cells[-1]
        remark = " # checked" * (has_comments and not sep and random.random() < 0.1)
        text.append(pick(edges) + line + remark + pick(edges))
    return frame, pick(["\n", "\r\n"]).join([*text, ""]), sep, dec


def _column(random, rows, place):
    kind = random.integers(4) if place else random.choice([0, 0, 1, 3])
    if kind == 3:
        values = random.choice(random.choice(LABELS, 3, replace=False), rows).astype(object)
    elif kind == 1:
        values = random.integers(-5, 3000, rows).astype(float)
    else:
        values = (random.normal(size=rows) * 10.0 ** random.integers(-1, 4)).round(
            random.choice([1, 4])
        )
    if place and random.random() < 0.3:
        values[1:][random.random(rows - 1) < 0.2] = np.nan
    return values


AWKWARD_NAMES = [
    *NAMES,
    *["# of kids", "#", "##", "'80s", "kids'", "No.", "note:", 'size "XL"', "a|b", "x # y", "=1+2"],
]
AWKWARD_LABELS = [
    *LABELS,
    *["# 1", "##", "#", "12 #A", "7 # B", "'80s", "kids'", "'q'", '"q"', "a;b", "a|b", "C:\\"],
    *["two\nlines", "a\n# b", 'say "a", b', "1,2,x", "''", "# a, b", "tab\there", "a  b"],
]


def awkward_table(seed):
    """Names and labels that look like comments, quotes and delimiters. No row is empty."""
    random = np.random.default_rng(seed)
    rows = random.choice([3, 12, 40, 450], p=[0.3, 0.4, 0.25, 0.05])
    names = random.choice(AWKWARD_NAMES, random.integers(2, 6), replace=False)
    full = random.integers(len(names))
    columns = {}
    for place, name in enumerate(names):
        if random.random() < 0.5:
            levels = random.choice(AWKWARD_LABELS, random.integers(1, 5))
            values = random.choice(levels, rows).astype(object)
        else:
            values = (random.normal(size=rows) * 50).round(random.choice([0, 2])) + 0.0
        if place != full and random.random() < 0.4:
            values[:-1][random.random(rows - 1) < 0.25] = np.nan
        columns[str(name)] = values
    return pd.DataFrame(columns)


R_DIALECTS = {
    "write.csv": {"sep": ",", "dec": ".", "quote": '""', "corner": ['""']},
    "write.csv2": {"sep": ";", "dec": ",", "quote": '""', "corner": ['""']},
    "write.table": {"sep": " ", "dec": ".", "quote": '\\"', "corner": []},
}


def as_r_writes(frame, function, row_names):
    """The file of that function of R. scripts/check_reading.py compares the two byte by byte."""
    dialect = R_DIALECTS[function]

    def cell(value):
        if isinstance(value, str):
            return '"' + value.replace('"', dialect["quote"]) + '"'
        return "NA" if pd.isna(value) else f"{value:.15g}".replace(".", dialect["dec"])

    lines = [dialect["corner"] * row_names + list(map(cell, frame))]
    for number, row in enumerate(frame.to_numpy(object), 1):
        lines.append([cell(str(number))] * row_names + list(map(cell, row)))
    return "".join(dialect["sep"].join(cells) + "\n" for cells in lines)
