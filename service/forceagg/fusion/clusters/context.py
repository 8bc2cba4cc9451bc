"""Score units in their context, and say what it changed. `engine/context.py` has the model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from forceagg.catalogue.model import Catalogue, Level
from forceagg.engine.context import OutsideEvidence, prior_for, priors_in, reweighted
from forceagg.engine.evidence.masses import MemberEvidence
from forceagg.engine.results import Posteriors
from forceagg.engine.selection import Decision, select_likeliest
from forceagg.fusion.clusters.state import Explanation
from forceagg.fusion.events import NO_CONTEXT, Identity, Member, UnitContext

if TYPE_CHECKING:
    from forceagg.engine.scoring import Engine

_SCALE = 1e10
"""A prior is rounded, so that the noise of floats is not sent as a change."""


def _resolved(context: UnitContext, level: Level) -> OutsideEvidence:
    """A prior from another catalogue is left out until the parent sends the next."""
    prior, templates = context.prior, level.population.templates
    if prior is None or prior.templates != tuple([template.name for template in templates]):
        return OutsideEvidence(reports=context.evidence)
    trust = 1.0 if prior.cluster_probability is None else prior.cluster_probability
    return OutsideEvidence(prior.shares, trust, context.evidence)


def infer_all(
    engine: "Engine",
    level: Level,
    cases: Sequence[tuple[UnitContext, Sequence[MemberEvidence]]],
    alone: Sequence[Posteriors],
) -> list[Posteriors]:
    """`alone` are the posteriors from the members alone. What goes upwards stays theirs."""
    population, found = level.population, list(alone)
    needed = [
        at for at, (context, _) in enumerate(cases) if level.rank > 1 or context is not NO_CONTEXT
    ]
    if not needed:
        return found
    priors = [priors_in(_resolved(cases[at][0], level), population, alone[at]) for at in needed]
    inferred = engine.infer_all(population, [cases[at][1] for at in needed], priors)
    for at, posteriors in zip(needed, inferred, strict=True):
        is_blind = posteriors.blind and not cases[at][0].reports
        found[at] = posteriors._replace(evenly=alone[at].evenly, blind=is_blind)
    return found


def downwards(
    catalogue: Catalogue, members: Sequence[Member], posteriors: Posteriors
) -> list[tuple[Identity, tuple[float, ...]]]:
    priors = []
    for member, weights in zip(members, posteriors.downwards, strict=False):
        level = catalogue.by_key.get(member.level)
        if level and level.rank and level.kinds.bit_length() <= len(weights):
            shares = prior_for(weights[level.population.type_count : level.kinds.bit_length()])
            rounded = tuple([round(share * _SCALE) / _SCALE for share in shares])
            priors.append(((member.level, member.object_id), rounded))
    return priors


def explain(
    catalogue: Catalogue,
    level: Level,
    context: UnitContext,
    own: Posteriors,
    in_context: Posteriors,
    decision: Decision,
) -> Explanation:
    def name_by(posteriors: Posteriors) -> tuple[str, int | None]:
        return _name(select_likeliest(posteriors, catalogue.method))

    resolved = _resolved(context, level)
    status, template = _name(decision) if own is in_context else name_by(own)
    causes: dict[str, OutsideEvidence] = {}
    if (status, template) != _name(decision):
        if resolved.parent is not None:
            causes["parent"] = resolved._replace(reports=None)
        if resolved.reports is not None:
            causes["reports"] = resolved._replace(parent=None)
    # If neither would have changed it so by itself, both did.
    enough = [
        cause
        for cause, alone in causes.items()
        if name_by(reweighted(alone, level.population, own)) == _name(decision)
    ]
    parent = None
    if (
        context.prior
        and resolved.parent
        and (above := catalogue.by_key.get(context.prior.parent[0]))
    ):
        parent = {
            "level": above.name,
            "cluster_id": context.prior.parent[1],
            "cluster_probability": context.prior.cluster_probability,
        }
    fields = {
        "own_status": status,
        "own_template": None if template is None else level.population.templates[template].name,
        "own_probability": None if template is None else own.templates[template],
        "own_unknown_probability": own.unknown,
        "parent": parent,
        "reports": context.reports,
        "changed_by": enough or list(causes),
    }
    return Explanation(own.templates, fields)


def _name(decision: Decision) -> tuple[str, int | None]:
    return decision.status, decision.ranking[0] if decision.status == "classified" else None
