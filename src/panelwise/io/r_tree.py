"""What the rdata package has parsed, made ready for its conversion: all text in UTF-8, and nothing but data."""

from collections.abc import Iterator

from rdata.parser import CharFlags, RObject, RObjectType

_CONTAINERS = {RObjectType.LIST, RObjectType.VEC, RObjectType.STR}
_ATOMS = {"NILVALUE", "NIL", "SYM", "REF", "CHAR", "LGL", "INT", "REAL", "CPLX"}
_MARKED = CharFlags.UTF8 | CharFlags.LATIN1 | CharFlags.ASCII


def _objects(root: RObject) -> Iterator[RObject]:
    """Each object is looked into after it has been handed out, so the caller may empty it."""
    waiting, seen = [root], set()
    while waiting:
        if id(one := waiting.pop()) in seen:
            continue
        seen.add(id(one))
        yield one
        parts = [one.attributes, one.tag, one.referenced_object]
        parts += one.value if one.info.type in _CONTAINERS else [one.value]
        waiting += [part for part in parts if isinstance(part, RObject)]


def make_plain(root: RObject, encoding: str) -> None:
    """Functions, formulas and the like become NULL, as some cannot be converted. Unmarked text has this encoding."""
    unmarked = []
    for one in _objects(root):
        if one.info.type not in _CONTAINERS and one.info.type.name not in _ATOMS:
            one.info.type, one.info.object = RObjectType.NILVALUE, False
            one.value = one.attributes = one.tag = None
        elif one.info.type is RObjectType.CHAR and one.value and not one.info.gp & _MARKED:
            unmarked.append((one, one.value.decode(encoding).encode()))
    for one, text in unmarked:  # Only now, so that another encoding can still be tried.
        one.value, one.info.gp = text, CharFlags.UTF8
