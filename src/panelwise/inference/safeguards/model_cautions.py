"""Cautions about the model itself, whatever its covariance."""

import numpy as np

from panelwise.cautions import Caution, Doubt
from panelwise.design.coding import Coding
from panelwise.design.names import joined
from panelwise.errors import listed
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.covariance import CovarianceChoice


def is_reference(coding: Coding, term: str) -> bool:
    return any(piece.is_reference for piece in coding.pieces.get(term, ()))


def omitted_terms(regression: Regression) -> dict[str, str]:
    omitted = regression.ols.omitted.items()
    return {term: "the stated reference" if is_reference(regression.terms, term) else why for term, why in omitted}


def _reference_cautions(regression: Regression) -> list[Caution]:
    """A factor's coefficients are read against the levels that are left out, so those must be the ones expected."""
    coding, ols, cautions = regression.terms, regression.ols, []
    names = {coding.names[column]: causes for column, causes in ols.causes.items()}
    for block in coding.blocks:
        has_levels = any(piece.level is not None for piece in block.pieces[0])
        if not has_levels or not (kept := [name for name in block.names if name in ols.terms]):
            continue
        stated = any(
            piece.is_reference for encoding in block.encodings for piece in (*encoding.pieces, *encoding.left_out)
        )
        further = [
            name
            for name in block.names
            if not is_reference(coding, name) and any(coding.names[cause] in kept for cause in names.get(name, ()))
        ]
        if further:
            beside = ", beside the stated reference" if stated else ""
            fact = (
                f"{listed(further)} had to be omitted{beside}. That changes the meaning of the other levels, such as "
                f"{kept[0]}: they are now measured against what was omitted."
            )
            advice = "Choose the levels yourself, with i(..., ref=)."
            cautions.append(Caution(Doubt.MODEL, fact, advice, terms=tuple(kept)))
        if estimated := [name for name in kept if is_reference(coding, name)]:
            fact = (
                f"{listed(estimated)} is the stated reference, but is estimated: the model has no term for it to be "
                "the reference of."
            )
            advice = "Add that term, or write i(f, x, ref=...), which always leaves it out."
            cautions.append(Caution(Doubt.MODEL, fact, advice, terms=tuple(kept)))
    return cautions


def _instruments_in_disguise(regression: Regression) -> list[Caution]:
    if (stages := regression.stages) is None:
        return []
    exogenous, endogenous = regression.root[:, stages.exogenous], regression.root[:, stages.endogenous]
    basis = np.linalg.qr(exogenous / np.linalg.norm(exogenous, axis=0))[0]
    unexplained = np.linalg.norm(endogenous - basis @ (basis.T @ endogenous), axis=0)
    copied = stages.endogenous[unexplained < 1e-5 * np.linalg.norm(endogenous, axis=0)]
    names = listed(regression.terms.names[column] for column in copied)
    fact = f"The instruments fit {names} exactly, so it is taken as exogenous, as in least squares."
    advice = "That is right under full compliance. Otherwise, an instrument is the term itself under another name."
    return [Caution(Doubt.BIAS, fact, advice)] if len(copied) else []


def model_cautions(regression: Regression, choice: CovarianceChoice) -> list[Caution]:
    unit = [choice.panel.unit] if choice.panel and choice.panel.unit in choice.kind.columns(choice) else []
    ids = joined(*regression.request.formula.absorbed, *choice.clusters, tuple(filter(None, unit)))
    cautions = [*regression.data_cautions, *regression.terms.doubts]
    cautions += [doubt for name in ids for doubt in regression.groups.id_doubts(name)]
    cautions += _instruments_in_disguise(regression)
    if regression.text == regression.terms.formula.text:
        cautions += _reference_cautions(regression)
    if regression.request.singletons == "keep" and (singletons := regression.row_counts.singletons):
        text = (
            f"Singletons kept: {singletons:,}. They carry no information about the slopes, but count in N and G, "
            "which distorts HC1 and CR1 standard errors (Correia 2015)."
        )
        cautions.append(Caution(Doubt.REQUEST, text))
    return cautions


def file_cautions(regression: Regression, choice: CovarianceChoice) -> list[Caution]:
    """The guesses made in reading a file, as far as they concern the columns that this result uses."""
    request = regression.request
    read = {variable.column for variable in request.formula.variables.values()}
    read.update(request.columns, *choice.clusters, choice.kind.columns(choice))
    return [one for one in regression.file_cautions if one.columns is None or read.intersection(one.columns)]
