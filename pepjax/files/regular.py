"""The rule for text: a regular table under RFC 4180 is read as one. Guesses are for the rest."""

import re
from collections.abc import Collection

from pepjax.files.comments import needs_comments, uncomment
from pepjax.files.lines import BLANKS, Mended, single_blanks, without_single_quotes


def standard_text(
    content: bytes, delimiter: str, header_row: int | None, labels: Collection[str] = ()
) -> Mended:
    """The text as it is, if it is a table; and else without single quotes and comments.

    The columns named in `labels` need not hold numbers. Between blanks, which RFC 4180 does not
    cover, single quotes always enclose a cell, as they do for R's read.table.
    """
    written = Mended(single_blanks(content, delimiter))
    requoted = without_single_quotes(written.content, delimiter)
    if delimiter == BLANKS:
        written = requoted
    guessed = uncomment(requoted.content, delimiter, header_row)
    if guessed.content == written.content:  # the usual case, which is spared the slower check
        return written
    table = written.content.split(b"\n", (header_row or 1) - 1)[-1]
    if is_regular(table, delimiter) and not needs_comments(table, delimiter, labels):
        return written
    if requoted != written:  # if comments are all that is amiss, the quotes stay
        uncommented = uncomment(written.content, delimiter, header_row)
        if is_regular(uncommented.content, delimiter):
            return uncommented
    return Mended(guessed.content, requoted.cautions + guessed.cautions)


def is_regular(content: bytes, delimiter: str) -> bool:
    """Whether every record has as many cells as the first, and quotes only enclose whole cells.

    Empty lines are no records. A header in quotes may be one cell short, as R's write.table
    leaves it over row names.
    """
    if not delimiter.isascii():
        return False
    sign = re.escape(delimiter.encode())
    cell = rb'(?:(?:"[^"]*+")++|[^"\n%s]*+)' % sign
    header = re.match(rb"\n*+(%s(?:%s%s)*+)(?=\n|\Z)" % (cell, sign, cell), content)
    if header is None:
        return False
    signs = re.sub(rb'"[^"]*"', b"", header[1]).count(delimiter.encode())
    counts = [signs, signs + 1] if header[1].startswith(b'"') else [signs]
    bodies = (rb"(?:\n++%s(?:%s%s){%d}+)*+\n*+" % (cell, sign, cell, count) for count in counts)
    return any(re.compile(body).fullmatch(content, header.end()) for body in bodies)
