"""``data.where``: a condition on a table's rows. It has a grammar of its own, and is never run as Python.

condition   = conjunction {"or" conjunction}
conjunction = clause {"and" clause}
clause      = "not" clause | "(" condition ")" | column "is" ["not"] "missing"
              | column ["not"] "in" "[" value {"," value} "]" | operand sign operand {sign operand}
"""

import difflib
import logging
import operator
import re
from collections import deque
from functools import reduce

import pandas as pd

from hippoage.errors import InputError
from hippoage.io.cell_values import AS_GIVEN, clean, name_key, read_numbers
from hippoage.phrasing import listing

log = logging.getLogger(__name__)

UNMET = "does not meet the condition"
_TOKEN = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`|[<>=!]=|&&|\|\||[^\s"'`<>=!&|~,()\[\]]+|\S""")
_EQUALITY = {"==": operator.eq, "=": operator.eq, "!=": operator.ne}
_SIGNS = _EQUALITY | {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_EXAMPLE = """Write it like: age >= 40 and site != "B" and group in ["control", "mci"]"""


def unmet_rows(condition: str | None, frame: pd.DataFrame, *, name: str, key: str = "data") -> dict[int, str]:
    """Find the rows that a condition leaves out.

    As in SQL, a comparison with a missing cell is neither true nor false, and only true keeps a row.

    Args:
        condition: Such as ``age >= 40 and site != "B"``. None keeps every row.
        frame: The columns that the condition may name.
        name: The table's name, for messages.
        key: The config group, for messages.

    Returns:
        The reason for each row that is left out, by position.

    Raises:
        InputError: If the condition cannot be parsed, names a column or a label that the table lacks, or
            keeps no row.
    """
    if condition is None:
        return {}
    parser = _Parser(condition, frame.reset_index(drop=True), f"{key}.where='{condition[:200]}'", name)
    met = parser.parse()
    if not met.any():
        raise parser.error(f"no row of {name} meets it. Relax it")
    log.info(f"{name}: {met.sum()} of {len(met)} rows meet {key}.where.")
    reasons = dict.fromkeys(met.index[~met.fillna(True)], f"{UNMET} {key}.where")
    for row in met.index[met.isna()]:
        gaps = [column for column in parser.named if pd.isna(parser.frame[column][row])]
        reasons[row] = f"{key}.where cannot be judged, as {' and '.join(gaps)} is missing (n/a)"
    return reasons


class _Parser:
    """Each rule of the grammar takes its tokens, and gives true, false or missing for every row."""

    def __init__(self, condition: str, frame: pd.DataFrame, setting: str, name: str) -> None:
        self.tokens = deque(_TOKEN.findall(clean(condition)))
        self.frame, self.setting, self.name = frame, setting, name
        self.named: dict[str, None] = {}

    def parse(self) -> pd.Series:
        try:
            met = self._condition()
        except RecursionError:
            raise self.error("is nested too deeply. Simplify it") from None
        if self.tokens:
            raise self._unexpected('"and" or "or"')
        return met

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.setting}: {cause}" + "." * (not cause.endswith("?")))

    def _condition(self) -> pd.Series:
        met = self._conjunction()
        while self._take("or", "|", "||"):
            met = met | self._conjunction()
        return met

    def _conjunction(self) -> pd.Series:
        met = self._clause()
        while self._take("and", "&", "&&"):
            met = met & self._clause()
        return met

    def _clause(self) -> pd.Series:
        if self._take("not", "~", "!"):
            return ~self._clause()
        if self._take("("):
            met = self._condition()
            self._expect(")")
            return met
        left = self._operand()
        if self._take("is"):
            negated = self._take("not")
            self._expect("missing", "n/a", "null", "none")
            return (self._column(left).isna() != bool(negated)).astype("boolean")
        if (negated := self._take("not")) or self._take("in"):
            if negated:
                self._expect("in")
            self._expect("[", "(")
            met = self._compare(left, "==", self._operand())
            while self._take(","):
                met = met | self._compare(left, "==", self._operand())
            self._expect("]", ")")
            return ~met if negated else met
        links = []
        while sign := self._take(*_SIGNS):
            links.append(self._compare(left, sign, right := self._operand()))
            left = right
        if not links:
            raise self._unexpected("a comparison")
        return reduce(operator.and_, links)

    def _compare(self, left: str, sign: str, right: str) -> pd.Series:
        if not self._find(left) and (self._find(right) or _number(left) is not None):
            left, right, sign = right, left, sign.translate(str.maketrans("<>", "><"))
        cells, value = self._column(left), _unquoted(right)
        labels = cells.astype("str").where(cells.notna())
        if right.startswith("`") or (self._find(right) and not (labels == value).any()):
            other = self._column(right)
            numbers, others = _numbers(cells), _numbers(other)
            if numbers is not None and others is not None:
                return _known(_SIGNS[sign](numbers, others), numbers, others)
            if sign in _EQUALITY:
                return _known(_SIGNS[sign](labels, other.astype("str")), cells, other)
        elif sign in _EQUALITY:
            same = self._equal(cells, labels, right)
            return _known(~same if sign == "!=" else same, cells)
        elif (numbers := _numbers(cells)) is not None and (number := _number(value)) is not None:
            return _known(_SIGNS[sign](numbers, number), numbers)
        elif all(re.match(r"\d{4}-\d\d-\d\d", text) for text in (value, *labels.dropna())):
            return _known(_SIGNS[sign](labels.str[: len(value)], value), cells)
        texts = [cell for cell in labels.dropna().unique() if _number(cell) is None]
        cause = f"{cells.name} has {listing(texts, 3)}" if texts else f"{right} is not one"
        raise self.error(f"{sign} compares numbers, or dates such as 2020-01-31, but {cause}")

    def _equal(self, cells: pd.Series, labels: pd.Series, token: str) -> pd.Series:
        """Text must be a label that some row has, since ``site != "b"`` would otherwise keep site B."""
        value, present = _unquoted(token), sorted(labels.dropna().unique())
        number = _number(value)
        if number is not None and cells.dtype.kind in "iuf":
            return cells == number
        same = [label for label in present if label == value] or [
            label
            for label in present
            if (number is not None and _number(label) == number)
            or (label.lower() == value.lower() in ("true", "false"))
        ]
        if not same:
            hint = _hint(value, present, "Its values are")
            raise self.error(f'no row of {self.name} has {cells.name} "{value}". {hint}')
        return labels.isin(same)

    def _find(self, token: str) -> str | None:
        if token[0] in "\"'" or _number(token) is not None:
            return None
        name, loose = _unquoted(token), {name_key(column): column for column in reversed(self.frame.columns)}
        spellings = (name, name + AS_GIVEN, loose.get(name_key(name)), loose.get(name_key(name + AS_GIVEN)))
        return next((spelling for spelling in spellings if spelling in self.frame), None)

    def _column(self, token: str) -> pd.Series:
        if token[0] in "\"'":
            raise self.error(f"{token} is text, not a column. Write a column bare, or between `backticks`")
        if (column := self._find(token)) is None:
            hint = _hint(_unquoted(token), list(self.frame), "Its columns are")
            raise self.error(f'{self.name} has no column "{_unquoted(token)}". {hint}')
        self.named[column] = None
        return self.frame[column]

    def _operand(self) -> str:
        if not self.tokens or re.fullmatch(r"""["'`]|[<>=!&|~,()\[\]]+""", self.tokens[0]):
            raise self._unexpected("a column or a value")
        return str(self.tokens.popleft())

    def _take(self, *words: str) -> str | None:
        return self.tokens.popleft() if self.tokens and self.tokens[0].lower() in words else None

    def _expect(self, *words: str) -> None:
        if not self._take(*words):
            raise self._unexpected(f'"{words[0]}"')

    def _unexpected(self, wanted: str) -> InputError:
        found = f"has {self.tokens[0]}" if self.tokens else "ends"
        return self.error(f"{found} where {wanted} should be. {_EXAMPLE}")


def _unquoted(token: str) -> str:
    return token[1:-1] if token[0] in "\"'`" else token


def _number(text: str) -> float | None:
    return read_numbers([text], decimal="point").get(text)


def _numbers(cells: pd.Series) -> pd.Series | None:
    """The column as numbers, if every cell is one."""
    numbers = pd.to_numeric(cells, errors="coerce")
    return numbers if numbers.count() == cells.count() else None


def _known(met: pd.Series, *columns: pd.Series) -> pd.Series:
    return met.astype("boolean").mask(pd.concat(columns, axis=1).isna().any(axis=1))


def _hint(typed: str, options: list[str], lead: str) -> str:
    folded = {option.casefold(): option for option in options}
    close = difflib.get_close_matches(typed.casefold(), folded, n=1)
    return f'Did you mean "{folded[close[0]]}"?' if close else f"{lead} {listing(options)}"
