"""A formula as text: its brackets, its quotes and the calls in it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from panelwise.errors import PanelwiseError

STRING = r"""\"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_QUOTED = re.compile(rf"`[^`]*`|{STRING}")
_MARK = re.compile(r"[`()\[\]{}]")


def masked(text: str) -> str:
    """Of the same length, with whatever is quoted blanked out."""
    return _QUOTED.sub(lambda found: "\0" * len(found[0]), text)


def top_level(text: str) -> str:
    """The same, with whatever lies between brackets blanked out too."""
    plain, depth, kept, start = masked(text), 0, [], 0
    for mark in _MARK.finditer(plain):
        inside = depth > 0
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        if mark[0] == "`" or depth < 0:
            raise PanelwiseError(f"Cannot read {text!r}: {mark[0]!r} has no partner.")
        kept.append("\0" * (mark.start() - start) if inside else plain[start : mark.start()])
        kept.append("\0" if inside and depth else mark[0])
        start = mark.end()
    if depth:
        raise PanelwiseError(f"Cannot read {text!r}: a bracket is not closed.")
    return "".join(kept) + plain[start:]


def split_outside_brackets(text: str, separator: str) -> list[str]:
    parts, start = [], 0
    for piece in top_level(text).split(separator):
        parts.append(text[start : start + len(piece)].strip())
        start += len(piece) + len(separator)
    return parts


class Call(NamedTuple):
    name: str
    arguments: list[str]
    start: int
    end: int
    is_nested: bool
    """Whether it is an argument of another call."""

    def replaced(self, text: str, by: str) -> str:
        return text[: self.start] + by + text[self.end :]


def calls(text: str, names: str) -> Iterator[Call]:
    """The calls of the functions that match `names`, each before any call that contains it."""
    plain, open_brackets = masked(text), list[tuple[int, str]]()
    for mark in _MARK.finditer(plain):
        if mark[0] in "([{":
            word = re.search(r"[\w.\0]*$", plain[: mark.start()])
            open_brackets.append((mark.start(), word[0] if word and mark[0] == "(" else mark[0].strip("[(")))
        elif open_brackets:
            at, name = open_brackets.pop()
            if re.fullmatch(names, name):
                arguments = split_outside_brackets(text[at + 1 : mark.start()], ",")
                yield Call(name, arguments, at - len(name), mark.end(), any(outer for _, outer in open_brackets))
