"""An expression's code, with its operators handed to `operators`."""

import ast
from functools import lru_cache
from types import CodeType

from panelwise.design.functions import STATEFUL, names_a_column, ufunc_named
from panelwise.design.habits import foreign_word
from panelwise.errors import PanelwiseError

_COMPARISONS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}


def _call(name: str, *arguments: ast.expr | str) -> ast.Call:
    nodes = [ast.Constant(argument) if isinstance(argument, str) else argument for argument in arguments]
    return ast.Call(ast.Attribute(ast.Name("_operators", ast.Load()), name, ast.Load()), nodes, [])


class _Rewriter(ast.NodeTransformer):
    def __init__(self) -> None:
        self._stateful = 0

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.BitXor):
            return _call("caret", left, right)
        return ast.BinOp(_call("number", left), node.op, _call("number", right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        return (
            _call("negated", operand)
            if isinstance(node.op, ast.Invert | ast.Not)
            else ast.UnaryOp(node.op, _call("number", operand))
        )

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        return _call("logical", "and_" if isinstance(node.op, ast.And) else "or_", *map(self.visit, node.values))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides, links = list(map(self.visit, [node.left, *node.comparators])), list[ast.expr]()
        for sign, left, right in zip(node.ops, sides, sides[1:], strict=False):
            if isinstance(sign, ast.In | ast.NotIn):
                found = _call("is_in", left, right)
                links.append(found if isinstance(sign, ast.In) else _call("negated", found))
            elif type(sign) in _COMPARISONS:
                links.append(_call("compare", left, _COMPARISONS[type(sign)], right))
            else:
                raise PanelwiseError("'is' does not compare rows. Write ==, or x.isna() for missing values")
        return links[0] if len(links) == 1 else _call("logical", "and_", *links)

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        is_by_column = names_a_column(node.value) and names_a_column(node.slice)
        self.generic_visit(node)
        return ast.Subscript(node.value, _call("row_filter", node.slice), ast.Load()) if is_by_column else node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = ast.unparse(node.func)
        if name in ("max", "min") and len(node.args) > 1 and (error := foreign_word(name, is_called=True)):
            raise error
        if name == "i":
            raise PanelwiseError("i() is a term of its own, and cannot stand inside a function")
        self.generic_visit(node)
        if function := ufunc_named(name):
            if len(node.args) > function.nin or any(keyword.arg == "out" for keyword in node.keywords):
                raise PanelwiseError(f"{name} takes {function.nin} value(s). For another base, write log(x) / log(10)")
            if name.removeprefix("np.").partition("_")[0] not in ("logical", "invert", "bitwise"):
                node.args = [_call("number", argument) for argument in node.args]
        elif name in STATEFUL:
            state = ast.parse(f"_states.setdefault({self._stateful}, {{}})", mode="eval").body
            node.keywords.append(ast.keyword("_state", state))
            self._stateful += 1
        elif isinstance(node.func, ast.Attribute) and node.func.attr == "isin" and not node.keywords:
            return _call("is_in", *([] if name == "np.isin" else [node.func.value]), *node.args)
        return node


@lru_cache(maxsize=1024)
def compiled(code: str) -> CodeType:
    tree = _Rewriter().visit(ast.parse(code, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")
