"""A formula's response and terms, by the rules of Wilkinson and Rogers (1973) as R applies them."""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from pepjax.data.expressions import Source, Step, read_source
from pepjax.data.groups import Groups
from pepjax.data.names import listing
from pepjax.data.syntax import POWERS, Node, parse, spell
from pepjax.errors import InputError

MOST_INTERACTIONS = 10_000
"""Every pair of 141 variables. Each interaction is built and named on its own."""
_MOST_PRODUCTS = 1_000_000
"""Bounds the time of an expansion whose products mostly repeat, and so add no terms."""
_HIGHEST_ORDER = 20
"""A term of this order comes with 2^20 lower ones, so a larger power was meant as arithmetic."""

Product = str | tuple[Source, ...]
"""A term: a column's name alone, which keeps a very wide design cheap, or a product of sources."""

_Terms = dict[tuple[int, ...], tuple[int, ...]]
"""An ordered set of products of numbered variables: each as sorted, and as first written."""


class Formula(NamedTuple):
    """Terms of lower order come first."""

    response: Source
    terms: list[Product]
    beside: Mapping[str, Source]
    """The "trials" of cbind(successes, failures), the sum of any "offset", and any "cluster"."""
    cautions: tuple[str, ...] = ()
    groups: Mapping[str, Sequence[int]] = {}
    """As `Groups`: each group(...), with the places of its terms."""

    def columns(self, available: Collection[str]) -> list[str]:
        """Those that it reads."""
        return columns_of([(self.response,), *self.terms, tuple(self.beside.values())], available)

    def bare_columns(self) -> set[str]:
        """Those that its terms use as they stand, and not within an expression."""
        products = (term for term in self.terms if not isinstance(term, str))
        crossed = {source.text for term in products for source in term if not source.steps}
        return crossed.union(term for term in self.terms if isinstance(term, str))


def columns_of(terms: Iterable[Product], available: Collection[str]) -> list[str]:
    """The columns that terms read, in the order of their first use."""
    names: list[str] = []
    for term in terms:
        if isinstance(term, str):
            names.append(term)
        else:
            names += (name for source in term for name in source.columns(available))
    return list(dict.fromkeys(names))


def parse_formula(formula: str, columns: Iterable[str], aside: Iterable[str] = ()) -> Formula:
    """Expand a formula. `.` stands for the columns that are neither the response's nor `aside`."""
    try:
        tree = parse(formula) if formula.strip() else Node("name", "")
        if (tree.kind, tree.text) != ("operator", "~") or _is_sign(tree.parts[0], "~"):
            raise InputError(
                "A formula needs one response before a ~, as in 'y ~ a + b' or 'y ~ .'."
            )
        return _Expander(columns, tree.parts[0], aside).formula(tree.parts[1])
    except RecursionError:
        raise InputError(
            f"The formula {listing([formula])} is nested too deeply. Compute its longest "
            "expression as a column of the frame."
        ) from None


class _Expander:
    """The columns are the variables 0, 1, …, and the expressions follow them."""

    def __init__(self, columns: Iterable[str], left: Node, aside: Iterable[str]) -> None:
        self._names = list(columns)
        self._aside = list(aside)
        self._place = dict(zip(self._names, itertools.count()))
        self._numbers: dict[object, int] = {}
        self._expressions: dict[int, Source] = {}
        self._has_intercept = True
        self._has_dot = False
        self._products = 0
        self._ignored: list[Node] = []
        self._intercepts: list[Node] = []
        self._strata: list[Node] = []
        self._offsets: set[int] = set()
        self._beside: dict[str, Source] = {}
        self._groups: list[tuple[str, _Terms]] = []
        left = left.bare()
        if left[:2] == ("call", "cbind"):
            left, self._beside["trials"] = _successes_and_trials(left, self._place)
        elif _is_call(left, "Surv"):
            left, self._beside["event"] = _time_and_event(left, self._place)
        left = self._unless_column(left.bare())
        if _is_sign(left, "+", ":") or left.kind in ("number", "text") or left[:2] == ("name", "."):
            raise InputError(
                f"A formula needs one response before the ~, not {listing([spell(left)])}. Put a "
                "sum in I(...), and `backticks` around a name that is a number or holds signs."
            )
        self._response = self._variable(left)

    def formula(self, right: Node) -> Formula:
        self._find_groupings(right)
        terms = self._without_offsets(sorted(self._terms(right, is_added=True).values(), key=len))
        response = self._source(self._response)
        names = self._names
        if not self._has_intercept:
            raise InputError(
                "Every model has an intercept. Take the '- 1' or '0 +' out of the formula."
                + self._backticks("0", "1")
            )
        if any(self._response in term for term in terms):
            raise InputError(f"The response {listing([response.text])} is also among the terms.")
        if len(terms) > MOST_INTERACTIONS and len(terms[-MOST_INTERACTIONS - 1]) > 1:
            raise _too_many()
        products: list[Product] = [
            names[term[0]]
            if len(term) == 1 and term[0] < len(names)
            else tuple(map(self._source, term))
            for term in terms
        ]
        return Formula(response, products, self._beside, self._cautions(), self._placed(terms))

    def _find_groupings(self, right: Node) -> None:
        """Any (1 | g) or strata(g) among the summands, which come first: a dot leaves g out."""
        added: list[Node] = []
        while _is_sign(right, "+", "-"):
            added += right.parts[1:] if right.text == "+" else ()
            right = right.parts[0]
        self._intercepts = list(filter(_is_bar, [right, *added]))
        for effect in self._intercepts:
            cluster = _cluster(effect, self._place)
            if self._beside.setdefault("cluster", cluster) != cluster:
                raise _second_factor()
        self._strata = [each for each in (right, *added[::-1]) if _is_call(each, "strata")]
        if self._strata:
            self._beside["strata"] = _strata(self._strata, self._place)

    def _placed(self, terms: list[tuple[int, ...]]) -> Groups:
        place = {tuple(sorted(term)): j for j, term in enumerate(terms if self._groups else ())}
        for name, members in self._groups:
            if not members.keys() <= place.keys():
                raise InputError(
                    f"{listing([name])} holds an offset, or a term that the formula removes. Take "
                    "that out of the group."
                )
        return {name: [place[key] for key in members] for name, members in self._groups}

    def _cautions(self) -> tuple[str, ...]:
        if not self._ignored:
            return ()
        return (
            f"As in R, {listing(map(spell, self._ignored))} neither adds nor removes a term. "
            "Write one sign between two terms: + to add the second, or - to remove it.",
        )

    def _without_offsets(self, terms: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
        if not self._offsets:
            return terms
        offsets = [term for term in terms if self._offsets.intersection(term)]
        if any(len(term) > 1 for term in offsets):
            raise InputError("An offset has no coefficient, so it cannot be in an interaction.")
        if offsets:
            self._beside["offset"] = _sum(*(self._source(*term) for term in offsets))
        return [term for term in terms if self._offsets.isdisjoint(term)]

    def _terms(self, node: Node, is_added: bool) -> _Terms:
        summands = []
        while _is_sign(node, "+", "-"):  # in a loop, since a sum may be long
            summands.append((node.text, node.parts[1]))
            node = node.parts[0]
        terms = self._summand(node, is_added)
        for sign, summand in reversed(summands):
            minuses, unsigned = _without_signs(summand)
            adds = (sign == "+") == (minuses % 2 == 0)
            named = self._terms(unsigned, is_added == adds)
            if minuses:  # R takes -b as b removed from no terms, so it only ever sets the intercept
                if any((key in terms) != adds for key in named):
                    self._ignored.append(summand)
            elif adds:
                for key, term in named.items():
                    terms.setdefault(key, term)
            else:
                for key in named:
                    terms.pop(key, None)
        return terms

    def _summand(self, node: Node, is_added: bool) -> _Terms:
        node = self._unless_column(node)
        if any(node is each for each in self._intercepts + self._strata):
            return {}
        match node:
            case Node("operator", "|"):
                raise InputError(
                    f"Cannot read {listing([spell(node)])}. A random intercept is added on its "
                    "own, in brackets, as in y ~ x + (1 | site). Put logic in I(...)."
                )
            case Node("call", "group", parts):
                members = _union(*(self._terms(part, is_added) for part in parts))
                if is_added:
                    self._groups.append((spell(node), members))
                return dict(members)
            case Node("brackets", "(" | "[", (inner,)) | Node("operator", "prefix +", (inner,)):
                return self._terms(inner, is_added)
            case Node("operator", "prefix -", (inner,)):
                self._terms(inner, not is_added)
                return {}
            case Node("number", "1" | "0" as digit) if is_added or digit not in self._place:
                self._has_intercept = is_added == (digit == "1")
                return {}
            case Node("name", "."):
                if self._has_dot:  # the first is no larger than the data
                    self._count(len(self._names))
                self._has_dot = True
                response = self._source(self._response), *self._beside.values()
                used = set(map(self._place.get, [*columns_of([response], ()), *self._aside]))
                every = ((place,) for place in range(len(self._names)) if place not in used)
                return {term: term for term in every}
            case Node("operator", sign, (base, order)) if sign in POWERS:
                _require_ungrouped(base)
                return self._power(base, order.bare(), is_added)
            case Node("operator", ":" | "*" | "/" | "%in%" as sign, parts):
                _require_ungrouped(*parts)
                left, right = (self._terms(part, is_added) for part in parts)
                for part, terms in zip(parts, (left, right), strict=True):
                    if not (terms or _is_negated(part)):
                        raise InputError(
                            f"In {listing([spell(node)])}, one side of {sign} has no terms. Put "
                            f"arithmetic in I(...).{self._backticks('0', '1')}"
                        )
                if not (left and right):
                    self._ignored.append(parts[1] if left else node)
                return self._combine(sign, left, right)
            case Node("call", "offset", (inner,)):
                term = (self._number(_as_steps(read_source(inner, self._place)), "offset"),)
                self._offsets.update(term)
                return {term: term}
            case Node("name" | "quoted" | "call") | Node("brackets", "{", (_,)):
                term = (self._variable(node),)
                return {term: term}
            case Node("number" | "text", text):
                raise InputError(
                    f"The term {listing([text])} holds a {node.kind}. Put arithmetic in I(...), "
                    "and `backticks` around a column's name."
                )
        raise InputError(
            f"Cannot read {listing([spell(node)])} as terms, which are joined by + - * : / ^ and "
            "%in%. Put arithmetic and logic in I(...)."
        )

    def _combine(self, sign: str, left: _Terms, right: _Terms) -> _Terms:
        if not left:  # R then drops the right side too
            return {}
        if sign == ":":
            return self._cross(left, right)
        if sign == "*":
            return _union(left, right, self._cross(left, right))
        if sign == "/":
            return _union(left, self._cross(_all_of(left), right))
        return self._cross(left, _all_of(right))

    def _power(self, base: Node, order: Node, is_added: bool) -> _Terms:
        terms = self._terms(base, is_added)
        base = base.bare()
        power = order.literal() if order.kind == "number" else 0
        is_order = 1 <= power <= _HIGHEST_ORDER and power == int(power)
        if not (is_order and (terms or _is_negated(base))):
            raise InputError(
                f"In a formula, ^ makes interactions, of an order from 1 to {_HIGHEST_ORDER}. "
                "For a power of a column, write I(x^2)."
            )
        if len(terms) == 1 and base.kind != "operator" and base[:2] != ("name", "."):
            name = spell(base) if base.kind != "brackets" else f"({spell(base)})"
            raise InputError(f"In a formula, {name}^{power} is just {name}. Use I({name}^{power}).")
        product = terms
        for _ in range(int(power) - 1):
            product = self._cross(terms, product)
        return product

    def _cross(self, left: _Terms, right: _Terms) -> _Terms:
        variables = len(right) * sum(map(len, left)) + len(left) * sum(map(len, right))
        self._count(max(len(left) * len(right), variables // _HIGHEST_ORDER))
        terms: _Terms = {}
        for first, second in itertools.product(left.values(), right.values()):
            term = tuple(dict.fromkeys(first + second))
            terms.setdefault(tuple(sorted(term)), term)
        return terms

    def _count(self, products: int) -> None:
        """Bound the work before it is done. A product past the highest order counts as several."""
        self._products += products
        if self._products > _MOST_PRODUCTS:
            raise _too_many()

    def _variable(self, node: Node) -> int:
        source = read_source(node, self._place)
        return self._number(source, "term") if source.steps else self._place[source.text]

    def _number(self, source: Source, role: str) -> int:
        """Two spellings of one expression, such as I(x^2) and I(x**2), get one number."""
        key = role, source.steps
        number = self._numbers.setdefault(key, len(self._names) + len(self._numbers))
        self._expressions.setdefault(number, source)
        return number

    def _source(self, variable: int) -> Source:
        return self._expressions.get(variable) or Source(self._names[variable])

    def _unless_column(self, node: Node) -> Node:
        """Where a term is due, a column's name such as 2L or 1e3 is no number."""
        is_name = node.kind == "number" and not node.text.replace(".", "").isdigit()
        return Node("name", node.text) if is_name and node.text in self._place else node

    def _backticks(self, *names: str) -> str:
        found = [f"`{name}`" for name in names if name in self._place]
        return f" For a column, write {' or '.join(found)}." if found else ""


def _successes_and_trials(both: Node, columns: Collection[str]) -> tuple[Node, Source]:
    """From cbind(s, f). The trials of cbind(s, n - s) are n, so that new rows need no s."""
    if len(both.parts) != 2:
        raise InputError("A binomial response is written cbind(successes, failures).")
    successes, failures = ((n.parts[0] if n.kind == "keyword" else n).bare() for n in both.parts)
    if _is_sign(failures, "-") and failures.parts[1].bare() == successes:
        return successes, read_source(failures.parts[0], columns)
    return successes, _sum(*(read_source(each, columns) for each in (successes, failures)))


def _is_call(node: Node, name: str) -> bool:
    """Of a function of R's package survival."""
    return node.kind == "call" and node.text.removeprefix("survival::") == name


def _time_and_event(call: Node, columns: Collection[str]) -> tuple[Node, Source]:
    """From Surv(time, event). As in R, Surv(time) has no censoring."""
    named = {each.text: each.parts[0] for each in call.parts if each.kind == "keyword"}
    unnamed = [each for each in call.parts if each.kind != "keyword"]
    kind = named.pop("type", None)
    if kind is not None and kind[:2] != ("text", "right"):
        raise InputError(
            "Surv takes only times that are censored on the right. The partial likelihood needs "
            "the order of the events, which other kinds of censoring hide."
        )
    if len(named) + len(unnamed) == 3 or "time2" in named:
        raise InputError(
            "Surv(start, stop, event) has entry times, which pepjax does not take: its risk sets "
            "only shrink with time, and the prior is built on them. If every row is followed from "
            "the origin, write Surv(stop, event)."
        )
    given = dict(
        zip([name for name in ("time", "event") if name not in named], unnamed, strict=False)
    )
    given |= named
    if "time" not in given or set(given) - {"time", "event"} or len(unnamed) > 2:
        raise InputError("A survival time is written Surv(time, event).")
    always = Source("1", (Step.constant(1),))
    return given["time"], read_source(given["event"], columns) if "event" in given else always


def _strata(calls: list[Node], columns: Collection[str]) -> Source:
    """Every combination of what the calls of strata() hold."""
    parts = [part for call in calls for part in call.parts]
    if not parts or any(part.kind == "keyword" for part in parts):
        raise InputError("Write it as strata(g), or strata(g, h) for their combinations.")
    first, *others = (read_source(part, columns) for part in parts)
    for other in others:
        steps = *_as_steps(first).steps, *_as_steps(other).steps, Step.call("within each", 2)
        first = Source(f"{first.text}, {other.text}", steps)
    return first


def _is_bar(node: Node) -> bool:
    """Whether it is (… | …), as lme4 writes a random effect."""
    return node.kind == "brackets" and _is_sign(node.bare(), "|")


def _cluster(effect: Node, columns: Collection[str]) -> Source:
    """The g of (1 | g)."""
    varying, factor = (part.bare() for part in effect.bare().parts)
    if varying[:2] != ("number", "1"):
        raise InputError(
            f"({spell(effect)}) asks for random slopes, which pepjax does not fit: it integrates "
            "exactly over one variance ratio, and they have a matrix of them. Write "
            f"(1 | {spell(factor)}) for a random intercept, or put logic in I(...)."
        )
    if _is_sign(factor, "/", "+", "*"):
        raise _second_factor()
    if factor[:2] in (("call", "factor"), ("call", "as.factor"), ("call", "C")) and factor.parts:
        factor = factor.parts[0].bare()
    if factor.kind not in ("name", "quoted"):
        raise InputError(
            f"The clusters of ({spell(effect)}) must be one column. Add their labels to the frame."
        )
    return read_source(factor, columns)


def _second_factor() -> InputError:
    return InputError(
        "There can be only one random intercept: pepjax integrates exactly over one variance "
        "ratio, and a second factor, nested or crossed, has another. Keep one, and make the other "
        "a term in always."
    )


def _require_ungrouped(*operands: Node) -> None:
    pending = list(operands)
    while pending:
        node = pending.pop()
        if node[:2] == ("call", "group"):
            raise InputError(
                f"{listing([spell(node)])} cannot be in an interaction. Put the products in a "
                "group of their own, as in group(a, b) + g + group(a:g, b:g)."
            )
        pending += node.parts


def _as_steps(source: Source) -> Source:
    return source if source.steps else Source(source.text, (Step("column", source.text),))


def _sum(first: Source, *others: Source) -> Source:
    steps = list(_as_steps(first).steps)
    for other in others:
        steps += *_as_steps(other).steps, Step.call("+", 2)
    return Source(" + ".join(each.text for each in (first, *others)), tuple(steps))


def _without_signs(node: Node) -> tuple[int, Node]:
    """How many minus signs stand before it, and what follows the signs."""
    minuses = 0
    while _is_sign(node, "prefix -", "prefix +"):
        minuses += node.text == "prefix -"
        (node,) = node.parts
    return minuses, node


def _is_negated(node: Node) -> bool:
    """Whether a minus sign leaves it without terms, as in -a, -a:b or a:-b."""
    node = node.bare()
    if _is_sign(node, ":", "*", "/", "%in%", "prefix +", *POWERS):
        return any(map(_is_negated, node.parts))
    return _is_sign(node, "prefix -")


def _is_sign(node: Node, *signs: str) -> bool:
    return node.kind == "operator" and node.text in signs


def _union(*sets: _Terms) -> _Terms:
    terms: _Terms = {}
    for key, term in itertools.chain.from_iterable(each.items() for each in sets):
        terms.setdefault(key, term)
    return terms


def _all_of(terms: _Terms) -> _Terms:
    """The one product of all their variables."""
    term = tuple(dict.fromkeys(itertools.chain.from_iterable(terms.values())))
    return {tuple(sorted(term)): term}


def _too_many() -> InputError:
    return InputError(
        f"The formula expands past the limit of {MOST_INTERACTIONS:,} interactions, or of "
        f"{_MOST_PRODUCTS:,} products on the way there. Use fewer interactions."
    )
