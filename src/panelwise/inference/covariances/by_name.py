"""The kinds of covariance by name, and the reading of a user's choice."""

from collections.abc import Mapping, Sequence

from panelwise.advice import Advice, Way, argument, option
from panelwise.cautions import Caution, Doubt
from panelwise.design.names import Grouping, grouping_name, parse_clusters
from panelwise.design.panel import PanelIds, parse_panel
from panelwise.errors import PanelwiseError, one_of
from panelwise.inference.covariances.bias_reduced import CR2
from panelwise.inference.covariances.clustered import CR0, CR1
from panelwise.inference.covariances.covariance import CovarianceChoice, CovarianceKind
from panelwise.inference.covariances.driscoll_kraay import DriscollKraay
from panelwise.inference.covariances.hansen import Hansen
from panelwise.inference.covariances.iid import Iid
from panelwise.inference.covariances.jackknife import CR3
from panelwise.inference.covariances.moulton import Moulton
from panelwise.inference.covariances.newey_west import NeweyWest
from panelwise.inference.covariances.robust import HC0, HC1, HC2, HC3
from panelwise.inference.covariances.two_way_jackknife import TwoWayJackknife
from panelwise.inference.small_sample import CONVENTIONS

KINDS: dict[str, CovarianceKind] = {
    kind.name: kind
    for kind in (
        Iid(),
        HC0(),
        HC1(),
        HC2(),
        HC3(),
        CR0(),
        CR1(),
        CR2(),
        CR3(),
        Hansen(),
        Moulton(),
        NeweyWest(),
        DriscollKraay(),
    )
}
_PEERS_NAMES = {"hetero": "HC1", "robust": "HC1", "crv1": "CR1", "crv3": "CR3"}

Clusters = str | Sequence[str] | None
Vcov = str | Mapping[str, str] | CovarianceKind | None


def kind_named(vcov: str | CovarianceKind | None, clusters: Sequence[Grouping]) -> CovarianceKind:
    if isinstance(vcov, CovarianceKind):
        return vcov
    if vcov is None:
        return CR1() if clusters else Iid()
    if str(vcov).lower() == "conley":
        way = Way("vcov=pw.Conley('lat', 'lon', 100)", "--vcov conley --lat LAT --lon LON --cutoff KM")
        raise PanelwiseError(f"Conley standard errors need coordinates and a cutoff in km: {way}.")
    kind = KINDS[one_of(argument("vcov"), _PEERS_NAMES.get(str(vcov).lower(), vcov), KINDS)]
    return TwoWayJackknife() if kind == CR3() and len(clusters) > 1 else kind


def _ignored_clusters(kind: CovarianceKind, clusters: Sequence[Grouping]) -> tuple[Caution, ...]:
    if not clusters or kind.reads_clusters:
        return ()
    ignored = option("cluster", " + ".join(map(grouping_name, clusters)))
    ways = option("vcov", kind.name), ignored, option("vcov", "CR1"), option("vcov", "CR2")
    advice = Advice("{} ignores {}. To cluster, give {} or {}.", *ways)
    return (Caution(Doubt.REQUEST, "These standard errors are not clustered.", advice),)


def read_choice(
    vcov: Vcov,
    cluster: Clusters,
    ssc: str,
    panel: PanelIds,
    columns: Sequence[str],
    inherited: tuple[Grouping, ...] = (),
    has_sampling_weights: bool = False,
) -> CovarianceChoice:
    given = vcov
    clusters = inherited if cluster is None else parse_clusters(cluster, columns)
    if isinstance(vcov, Mapping):
        if len(vcov) != 1:
            raise PanelwiseError(f"A vcov dictionary has one entry, such as {{'CRV1': 'firm'}}; got {vcov!r}.")
        ((vcov, named),) = vcov.items()
        if cluster is not None and set(parse_clusters(named, columns)) != set(clusters):
            raise PanelwiseError(f"vcov names the clusters {named!r}, but cluster is {cluster!r}. Give one of them.")
        clusters = parse_clusters(named, columns)
    if vcov is None and has_sampling_weights and not clusters:
        vcov = "HC1"
    kind = kind_named(vcov, clusters).bound(columns)
    cautions = _ignored_clusters(kind, clusters) if cluster is not None or isinstance(given, Mapping) else ()
    if has_sampling_weights and kind.name in ("iid", "moulton"):
        fact = f"{kind.name} standard errors take a weight for a row's precision, which a sampling weight is not."
        cautions += (Caution(Doubt.REQUEST, fact, Advice("Give {}, or clusters.", option("vcov", "HC1"))),)
    ssc = one_of(argument("ssc"), ssc, CONVENTIONS)
    choice = CovarianceChoice(kind, clusters, ssc, 0, parse_panel(panel, columns), cautions, has_sampling_weights)
    kind.check(choice)
    return choice


def revise_choice(
    own: CovarianceChoice, vcov: Vcov, cluster: Clusters, ssc: str | None, panel: PanelIds, columns: Sequence[str]
) -> CovarianceChoice:
    """`own`, with whatever is given in its place."""
    if vcov is None and (cluster is None or (own.kind.is_clustered and cluster)):
        vcov = own.kind.name if own.kind.is_clustered else own.kind
    panel = own.panel if panel is None else panel
    ssc = own.ssc if ssc is None else ssc
    return read_choice(vcov, cluster, ssc, panel, columns, own.clusters, own.has_sampling_weights)
