"""What may go wrong with the t tests of a fit that has instruments."""

from panelwise.advice import Advice, call
from panelwise.cautions import Caution, Doubt, Severity
from panelwise.errors import listed
from panelwise.inference.covariances.clustered import CR1
from panelwise.inference.instruments.strength import Strength
from panelwise.inference.safeguards.influence import ClusterInfluence

_BEYOND_DOUBT = 20


def deciding(strength: Strength) -> Strength:
    """CR1 stands in where the fit's covariance has no joint test, or is costly and could not change the verdict."""
    choice = strength.choice
    if not choice.counted_clusters or isinstance(choice.kind, CR1):
        return strength
    quick = Strength(strength.regression, choice.using(CR1()))
    _, value, needed = quick.measure
    first_stage = quick.first_stages[0].regression
    effective = (ClusterInfluence.of_terms(first_stage, cluster).effective_clusters[-1] for cluster in choice.clusters)
    is_clear = value > _BEYOND_DOUBT * needed and min(effective) > 10
    return quick if is_clear or (len(choice.clusters) > 1 and len(strength.rows) > 1) else strength


def instrument_cautions(strength: Strength) -> list[Caution]:
    strength, cautions = deciding(strength), []
    terms, (name, value, needed) = tuple(strength.endogenous), strength.measure
    voided = {term for one in strength.first_stages[0].cautions if one.voids for term in one.terms or ()}
    if voided >= set(strength.instruments):
        text = (
            f"The instruments ({listed(strength.instruments)}) vary in a single cluster or row, so no robust standard "
            f"error or p-value can be trusted for {listed(terms)}."
        )
        cautions.append(Caution(Doubt.LEVERAGE_ONE, text, severity=Severity.VOID, terms=terms))
    elif strength.is_weak:
        evidence = (
            f"are weak: the {name} is {value:.1f}, where {needed:.1f} is needed"
            if value < needed
            else "may be weak: there are too few clusters to measure their strength"
        )
        text = (
            f"The instruments {evidence}. The estimate of {listed(terms)} may be biased toward least squares, and its "
            "t test may mislead."
        )
        advice = Advice("Use {}, which is valid at any strength.", call("anderson_rubin"))
        cautions.append(Caution(Doubt.WEAK_INSTRUMENTS, text, advice, terms=terms))
    return cautions
