"""From an audit's rates and checks to its verdict, for any estimate."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from panelwise.advice import Advice, Way, argument, for_terms, reclustered
from panelwise.design.names import Grouping, grouping_name
from panelwise.errors import capitalised, listed
from panelwise.inference.audit.methods import BOUNDED, UNBOUNDED, Methods, WorstCases
from panelwise.inference.audit.models import AuditDesign
from panelwise.inference.audit.outcome import Verdict
from panelwise.inference.audit.placebo import Judge, PlaceboTreatments
from panelwise.inference.audit.rates import ExactRates, Rates
from panelwise.inference.audit.recommend import AIMED_AT, HIGHEST_SIZE, best_method, clearly_controls_size, recommend
from panelwise.inference.diagnostics import Findings, essential_labels
from panelwise.inference.levels.coarser import LevelCheck
from panelwise.inference.linear.linear_estimate import LinearEstimate
from panelwise.inference.linear.score_model import MOST_EXACT

_QUICK_SEARCH, _SLOW_SEARCH = 30, 100
"""With so many clusters, the search for the worst case takes about a tenth of a second, and about two."""


def add_exact_rates(
    methods: Methods, rates: Rates, estimate: LinearEstimate, design: AuditDesign, seed: int, most: int = MOST_EXACT
) -> None:
    """Of the methods so far and, unless one of them leaves nothing to gain, of the worst-case tests."""
    exact, units = ExactRates(estimate, design, rates, seed, most), design.units
    exact.add(methods)
    rates.pending.append(methods.completed)
    is_costly = units.cluster is None or len(units.sizes) > _QUICK_SEARCH
    if is_costly and (clearly_controls_size(rates) or (len(units.sizes) > _SLOW_SEARCH and best_method(rates))):
        methods.notes.append(
            f"The worst-case test is left out, as a cheaper method clearly controls size; see "
            f"{for_terms('worst_case').of(estimate.name)}."
        )
        return

    def add_worst_cases() -> None:
        tests = WorstCases(methods, estimate, exact.jackknife_critical_value(AIMED_AT))

        def add(name: str) -> None:
            tests.add(name)
            exact.add(methods)

        add(BOUNDED)
        # The unbounded test's interval is never the narrower, so it matters only where the bounded one fails.
        attempt = methods.attempt_later if rates.size[BOUNDED].max() <= HIGHEST_SIZE else methods.attempt
        attempt(UNBOUNDED, partial(add, UNBOUNDED))

    methods.attempt("The worst-case test", add_worst_cases)


def _independence(clusters: Sequence[Grouping], levels: LevelCheck) -> str:
    names = [grouping_name(cluster) for cluster in clusters]
    if len(names) > 1:
        between = f"observations that share neither {' nor '.join(names)}"
    else:
        between = f"clusters of {names[0]}" if names else "observations"
    checked = listed(dict.fromkeys(map(grouping_name, levels.checked)))
    evidence = f"no sign of dependence was found within {checked}" if checked else "no coarser grouping was checked"
    return f"independence between {between}" + ("" if levels.cautions or levels.is_stated else f"; {evidence}")


def reach_verdict(
    term: str,
    clusters: Sequence[Grouping],
    kind: str,
    methods: Methods,
    rates: Rates,
    levels: LevelCheck,
    lone: str | None,
) -> Verdict:
    """`lone` is the cluster or row without which the term is not identified, if there is one."""
    if levels.alarm is not None:
        name = grouping_name(levels.alarm.grouping)
        fault = "The clusters are too fine" if clusters else "The disturbances need clusters"
        other = reclustered(*levels.alarm.clusters[-2:], kind=kind)
        way = Way(
            f"fit.{other.in_python}.audit({term!r})", f"the same with {other.as_flags.split(' ', 2)[2]} as the clusters"
        )
        fact = f"{fault}: {levels.alarm.fact}. Every method here assumes otherwise."
        return Verdict(
            None, fact, Advice("Run {}, or state the unit of assignment with {}.", way, argument("by")), coarser=name
        )
    independence = _independence(clusters, levels)
    if lone is not None:
        fact = (
            f"{term} is not identified without {lone}, so its effect cannot be told from that one's own shock, unless "
            "you assume a bound on that shock."
        )
        return Verdict(
            None, fact, Advice("{} says how large it may be.", for_terms("worst_case").of(term)), independence
        )
    recommended, fact = recommend(rates, term, "clusters" if clusters else "observations")
    if recommended and np.isnan(methods.answers[recommended].pvalue + next(iter(methods.answers.values())).se):
        return Verdict(None, "The model fits the outcome exactly, or the term's variance is zero, so there is no test.")
    return Verdict(recommended, fact, independence=independence)


def held_to_placebos(
    verdict: Verdict, methods: Methods, rates: Rates, placebos: PlaceboTreatments, judge: Judge
) -> Verdict:
    """Where the recommended test rejects too many of them, it must pass Fisher's test too."""

    def add_others() -> None:
        names = [name for name in rates.size if name not in (*rates.placebo, *methods.row_rules, "wild")]
        rates.placebo |= {name: float(found.mean()) for name, found in placebos.rejections(judge, names).items()}

    rates.pending.append(add_others)
    if not placebos.permuter.is_exact:
        rates.approximations.append("The placebo rates take the corrections for leverage from the permuted term alone.")
    if (name := verdict.recommended) is None:
        return verdict
    rejected = placebos.rejections(judge, [name])[name]
    rate = rates.placebo[name] = float(rejected.mean())
    if rate <= HIGHEST_SIZE:
        return replace(
            verdict, fact=f"{verdict.fact} Of placebo treatments given to random units, it rejects {rate:.1%}."
        )
    if (
        not placebos.stand_out.any()
    ):  # With three of six treated, a permutation and its opposite are already a tenth of all.
        too_few = (
            f"It rejects {rate:.0%} of the few placebo treatments that are possible. They are too few for a "
            f"randomization "
            "test ever to reject, so this verdict rests on the disturbance models alone."
        )
        return replace(verdict, fact=f"{verdict.fact} {too_few}")
    joint = placebos.add_joint_test(methods, rates, name, rejected)
    fact = (
        f"{capitalised(methods.in_words(name))} controls size under the disturbance models, but rejects "
        f"{rate:.1%} of placebo treatments given to random units. So a result must also stand out among those."
    )
    errors = "either roughly normal disturbances or units that were all as likely to be treated"
    return replace(verdict, recommended=joint, fact=fact, errors=errors)


def cluster_of_leverage_one(findings: Findings) -> str | None:
    essential = essential_labels(findings)
    return f"{findings.cluster} = {listed(essential)}" if essential else None
