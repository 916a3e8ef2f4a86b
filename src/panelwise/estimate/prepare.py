"""From a table and some models to their regressions. Models on the same rows have their effects taken out together."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from panelwise.cautions import kept_in
from panelwise.design.coding import Coding, Values, learn_coding
from panelwise.design.columns import ColumnSet, Part, width_of
from panelwise.design.factors import Factor
from panelwise.design.frames import Table
from panelwise.design.names import Grouping
from panelwise.design.request import CompleteRows, InputColumns, Request
from panelwise.design.values import among
from panelwise.errors import PanelwiseError
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.estimate.partialled import Partialled
from panelwise.estimate.regression import are_few
from panelwise.estimate.sample import Sample
from panelwise.runtime.jit import Array


def code_rows(rows: CompleteRows, keep: Array | None) -> tuple[Coding, Values]:
    """The rows in `keep` define every term."""
    count = len(rows.source.index) if keep is None else int(np.count_nonzero(keep))
    with kept_in(rows.cautions):
        variables = rows.variables(keep, uncopied=rows.terms.plain_aliases)
        return learn_coding(rows.terms, variables, count, rows.copies(keep), among(keep, rows.source.name_row))


def _joint_columns(coded: Sequence[tuple[Coding, Values]], sample: Sample) -> tuple[ColumnSet, list[Array]]:
    """Each distinct column once, and those of each model."""
    constant = int(coded[0][0].reports_intercept)
    rows = sample.layout.rows if sample.keep is None else len(sample.keep)
    parts: list[Part] = [np.broadcast_to(1.0, rows)] if constant else []
    known: dict[tuple[object, ...], range] = {}
    width, selections = constant, []
    for coding, values in coded:
        selected = list(range(constant))
        for block in coding.blocks:
            key = (*block.names, *(coding.expressions[encoding.code].typed for encoding in block.encodings))
            if key not in known or known[key].start in selected:
                known[key], width = range(width, width + block.width), width + block.width
                parts += block.parts(values)
            selected += known[key]
        selections.append(np.array(selected))
    return ColumnSet(parts, sample.layout.rows, sample.keep), selections


@contextlib.contextmanager
def naming(request: Request, is_one_of_several: bool) -> Iterator[None]:
    try:
        yield
    except PanelwiseError as error:
        if is_one_of_several:
            raise type(error)(f"In {request.name}: {error}") from None
        raise


def fit_on_sample(
    sample: Sample, models: Sequence[tuple[Request, CompleteRows]], several: bool = False
) -> list[MemoryRegression]:
    coded = []
    for request, rows in models:
        with naming(request, several):
            coded.append(code_rows(rows, sample.keep))
    columns, selections = _joint_columns(coded, sample)
    codings = [coding for coding, _ in coded]
    del coded
    width, clusters = sum(map(width_of, columns.parts)), models[0][0].clusters
    sizes = {one: sample.factor(one).size for one in clusters}
    few = (one for one, size in sizes.items() if are_few(size, width) and size * width <= sample.layout.rows)
    shared, regressions = Partialled(sample, columns, codings[0], next(few, None)), []
    for (request, rows), coding, selected in zip(models, codings, selections, strict=True):
        with naming(request, several):
            regressions.append(MemoryRegression(request, rows, coding, shared, selected, is_sole_user=len(models) == 1))
    return regressions


def fit_in_memory(table: Table, requests: Sequence[Request]) -> list[MemoryRegression]:
    source = InputColumns(table, requests)
    several = len(requests) > 1
    alike: dict[object, list[tuple[Request, CompleteRows]]] = {}
    for request in requests:
        with naming(request, several):
            rows, formula = CompleteRows(source, request), request.formula
        mask = None if rows.mask is None or not several else np.packbits(rows.mask).tobytes()
        key = (
            formula.fixed_effects,
            tuple(slope.name for slope in formula.slopes),
            request.terms.reports_intercept,
            mask,
        )
        alike.setdefault(key, []).append((request, rows))
    found = dict[str, MemoryRegression]()
    ids = dict[Grouping, Factor]()
    for models in alike.values():
        request, rows = models[0]
        with naming(request, several):
            sample = Sample(rows, request, ids)
        found |= {regression.request.name: regression for regression in fit_on_sample(sample, models, several)}
    return [found[request.name] for request in requests]
