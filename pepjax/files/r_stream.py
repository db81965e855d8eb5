"""R's stream of objects as a tree, by rdata's parser, with what that lacks for a whole workspace.

It needs rdata, so it is imported only for a file of R.
"""

import re
from typing import Any

import numpy as np
from rdata.parser import RData, RObject, RObjectInfo, RObjectType
from rdata.parser._ascii import ParserASCII
from rdata.parser._binary import ParserBinary
from rdata.parser._parser import (
    DEFAULT_ALTREP_MAP,
    get_altrep_name,
    parse_r_object_info,
)
from rdata.parser._xdr import ParserXDR

from pepjax.files.limits import require_bytes, require_size

_PARSERS = {b"X": ParserXDR, b"A": ParserASCII, b"B": ParserBinary}
_SEQUENCES = {
    b"compact_intseq": (RObjectType.INT, "int32"),
    b"compact_realseq": (RObjectType.REAL, "float64"),
}
_BYTES_A_STRING = 300
"""What the parser's two Python objects for one string take, at least."""

# R's codes for the types that rdata does not know, or loses its place in. No table holds one.
_BYTE_CODE = 21
_WEAK_REFERENCE = 23
_RAW = 24
_NAMED_ENVIRONMENTS = 247, 248  # one that persists, and a package
_CONSTANTS = 250, 252  # the base namespace, and the mark of an argument without a value
_PASSED_OVER = _BYTE_CODE, _WEAK_REFERENCE, _RAW, *_NAMED_ENVIRONMENTS, *_CONSTANTS
# Byte code writes calls and pairlists in its own way, and those that recur only once.
_CALLS = 2, 6
_CALLS_WITH_ATTRIBUTES = 239, 240
_RECURRENCE = 243
_FIRST_OF_RECURRING = 244
_HAS_ATTRIBUTES = 1 << 9


def parse(content: bytes) -> RData:
    start = re.match(rb"(?:RD[XAB][23]\r?\n)?([XAB])\r?\n", content)
    if start is None:
        raise ValueError("it is in no format that R writes")
    kind = type("Parser", (_Lenient, _PARSERS[start[1]]), {})
    parser = kind(
        memoryview(content)[start.end() :],
        expand_altrep=True,
        altrep_constructor_dict=DEFAULT_ALTREP_MAP,
    )
    tree = parser.parse_all()
    parser.check_complete()
    return tree


def _info(kind: RObjectType) -> RObjectInfo:
    return RObjectInfo(kind, object=False, attributes=False, tag=False, gp=0, reference=0)


class _Lenient:
    """Mixed into a parser: reads past any object, and checks a size before it expands a vector."""

    put_back: int | None = None
    expanded_cells = 0
    expanded_strings = 0

    def parse_int(self: Any) -> int:
        number = super().parse_int() if self.put_back is None else self.put_back  # type: ignore[misc]
        self.put_back = None
        return number

    def parse_R_object(
        self: Any, references: Any = None, repeats: Any = None, info_int: None = None
    ) -> RObject:
        references = [] if references is None else references
        flags = self.parse_int()
        if flags & 0xFF == RObjectType.LIST.value:
            return self.parse_pairs(flags, references)
        if flags & 0xFF in _PASSED_OVER:
            return self.pass_over(flags, references)
        self.put_back = flags
        return super().parse_R_object(references, repeats, info_int)  # type: ignore[misc]

    def parse_pairs(self: Any, flags: int, references: list[RObject]) -> RObject:
        """A pairlist, by a loop: a workspace may hold more objects than Python can nest calls."""
        links = []
        while flags & 0xFF == RObjectType.LIST.value:
            info = parse_r_object_info(flags)
            attributes = self.parse_R_object(references) if info.attributes else None
            tag = self.parse_R_object(references) if info.tag else None
            links.append(RObject(info, self.parse_R_object(references), attributes, tag))
            flags = self.parse_int()
        self.put_back = flags
        rest = self.parse_R_object(references)
        for link in reversed(links):
            link.value = link.value, rest
            rest = link
        return rest

    def pass_over(self: Any, flags: int, references: list[RObject]) -> RObject:
        """NULL, in place of the object."""
        null = RObject(_info(RObjectType.NILVALUE), None, None)
        kind = flags & 0xFF
        if kind == _BYTE_CODE:
            self.parse_int()  # how many calls recur
            self.pass_over_code(references)
        elif kind == _RAW:
            length = self.parse_int()
            if isinstance(self, ParserASCII):  # a line for each byte
                for _ in range(length):
                    self.parse_string(2)
            else:
                self.parse_string(length)
        elif kind in _NAMED_ENVIRONMENTS:
            self.parse_int()  # always 0
            for _ in range(self.parse_int()):
                self.parse_R_object(references)
        if kind in (_WEAK_REFERENCE, *_NAMED_ENVIRONMENTS):
            references.append(null)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return null

    def pass_over_code(self: Any, references: list[RObject]) -> None:
        """The instructions, and then their constants."""
        self.parse_R_object(references)
        for _ in range(self.parse_int()):
            self.pass_over_constant(references)

    def pass_over_constant(self: Any, references: list[RObject]) -> None:
        kind = self.parse_int()
        while kind in (*_CALLS, *_CALLS_WITH_ATTRIBUTES, _FIRST_OF_RECURRING):
            if kind == _FIRST_OF_RECURRING:
                self.parse_int()  # its number
                kind = self.parse_int()
            if kind in _CALLS_WITH_ATTRIBUTES:
                self.parse_R_object(references)
            self.parse_R_object(references)  # the name of this link
            self.pass_over_constant(references)  # its value
            kind = self.parse_int()  # of the next link
        if kind == _BYTE_CODE:
            self.pass_over_code(references)
        elif kind == _RECURRENCE:
            self.parse_int()
        else:
            self.parse_R_object(references)

    def expand_altrep_to_object(
        self: Any, info: RObject, state: RObject
    ) -> tuple[RObjectInfo, Any]:
        """R keeps 1:n as three numbers, and as.character(x) as x, however long they are."""
        name = get_altrep_name(info)
        if name in _SEQUENCES:
            kind, dtype = _SEQUENCES[name]
            length, first, step = map(int, state.value)
            self.expanded_cells += length
            require_size(self.expanded_cells, 1)
            return _info(kind), np.arange(first, first + length * step, step, dtype=dtype)
        if name == b"deferred_string":
            self.expanded_strings += len(state.value[0].value)
            require_bytes(self.expanded_strings * _BYTES_A_STRING)
        return super().expand_altrep_to_object(info, state)  # type: ignore[misc]
