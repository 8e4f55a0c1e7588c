"""Saying what is wrong with a fit, in the terms of the user's data."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxgrad.covariates.effects import Network, effects
from jaxgrad.engine.flat import Flat
from jaxgrad.engine.units import Totals
from jaxgrad.fitting.fitted import MAXIMA
from jaxgrad.fitting.search import limits, stalls
from jaxgrad.fitting.search.climbing import Solution
from jaxgrad.fitting.search.guide import Guide
from jaxgrad.fitting.search.limits import limit_value
from jaxgrad.fitting.search.objective import Objective
from jaxgrad.fitting.search.subspace import Subspace
from jaxgrad.models.modules import listed
from jaxgrad.numerics import newton


class Verdict(NamedTuple):
    """A fit's status, and the sentence that goes with it."""

    status: str
    message: str = ""

    @property
    def usable(self) -> bool:
        return self.status in MAXIMA


def _author_set(flat: Flat, index: int, direction: int | None) -> bool:
    """Whether an entry has reached a finite end of `between`, `increasing` or `simplex`."""
    joint = any(piece.start <= index < piece.span.stop for piece, _ in flat.layout.joint)
    chosen = joint or not flat.constraints[index].name
    return chosen and direction is not None and math.isfinite(limit_value(flat, index, direction))


def at_limits(guide: Guide, solution: Solution, moving: np.ndarray) -> Verdict | None:
    """The verdict on a checked maximum, or None if its limits leave no model to speak of."""
    flat = guide.flat
    if solution.vanished:
        own = {i for i in solution.undetermined if flat.names[i].startswith(tuple(f"{v}." for v in solution.vanished))}
        rest = at_limits(
            guide, dataclasses.replace(solution, undetermined=solution.undetermined - own, vanished=()), moving
        )
        said = f"The maximum lies at a limit: {listed(list(solution.vanished))} is never made, so its hazard is 0 and"
        return rest and Verdict("boundary", f"{said} its parameters cannot be estimated. {rest.message}".strip())
    if not solution.limits:
        return Verdict("converged")
    names = flat.names
    held = {*solution.limits, *solution.undetermined}
    # A law with nothing left but limits that its author set is still a law.
    spent = held - {i for i in held if _author_set(flat, i, solution.limits.get(i))}
    if any(own and set(own) <= spent for own in guide.moving_parts(moving).values()):
        return None
    linear = flat.layout.coefficients
    vanishes = any(
        i in linear or np.isfinite(limit_value(flat, i, direction)) for i, direction in solution.limits.items()
    )
    if solution.undetermined and not vanishes:
        return None
    endless = [
        names[i] for i, side in solution.limits.items() if i not in linear and np.isinf(limit_value(flat, i, side))
    ]
    if endless and guide.reason(endless):
        return None
    found = limits.at(flat, solution.free, solution.limits, solution.undetermined)
    if np.isnan(found.estimates).any():
        return None
    reached = [f"{names[i]} = {value}" for i, value in found.reached.items()]
    message = f"The maximum lies at a limit: {listed(reached)}, which has no standard error."
    if linear & set(solution.limits):
        message += (
            " A level of a covariate without an event does this, as may one that puts the events in order: merge it "
            "with another, or add a penalty."
        )
    if found.undetermined:
        message += f" There {listed([names[i] for i in found.undetermined])} cannot be estimated."
    return Verdict("boundary", message)


def not_smooth(flat: Flat, kinks: Sequence[int], cliffs: Sequence[int], otherwise: Verdict) -> Verdict:
    """The verdict on a maximum at which the likelihood bends in some parameters and jumps in others."""
    bent, cut = (listed([flat.names[i] for i in indices]) for indices in (kinks, cliffs))
    sentences = [
        kinks and f"The maximum lies at a bend of the likelihood in {bent}. Standard errors there are approximate: "
        "profile gives a better interval.",
        cliffs and f"The maximum lies at a jump of the likelihood in {cut}. A change point has no standard error: "
        "profile gives its interval. Any other standard errors take it as known.",
        otherwise.message,
    ]  # fmt: skip
    return Verdict("nonsmooth", " ".join(str(sentence) for sentence in sentences if sentence))


def singular(flat: Flat, space: Subspace, information: np.ndarray) -> Verdict | None:
    """The verdict on a maximum whose information in these directions has no inverse."""
    weak, curvature = _weakest(-information)
    if np.isfinite(information).all() and curvature > 1e-9 and (np.linalg.eigvalsh(_scaled(information)) > 0).all():
        return None
    return _undetermined(listed([flat.names[i] for i in space.leaders[weak or slice(None)]]), curvature)


def _undetermined(named: str, curvature: float) -> Verdict:
    how = "they do not change the likelihood" if curvature == 0 else "other values of them fit equally well"
    return Verdict("not_identified", f"The data do not determine {named}: {how}. Fix one, or simplify the model.")


def _scaled(matrix: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.abs(matrix.diagonal()))
    return matrix / scale[:, None] / scale


def _weakest(hessian: np.ndarray) -> tuple[list[int], float]:
    """The coordinates along the direction of least curvature, and that curvature relative to theirs."""
    if not len(hessian) or not np.isfinite(hessian).all():
        return [], 1.0
    if (hessian.diagonal() == 0).any():
        return np.flatnonzero(hessian.diagonal() == 0).tolist(), 0.0
    sizes, vectors = np.linalg.eigh(_scaled(-hessian))
    weak = np.abs(sizes) <= max(np.abs(sizes).min(), 1e-9)
    share = np.linalg.norm(vectors[:, weak], axis=1)
    return np.flatnonzero(share > 0.05 * share.max()).tolist(), float(np.abs(sizes).min())


def failure(
    objective: Objective,
    solution: Solution,
    start: np.ndarray,
    totals: Totals,
    guide: Guide,
    uncentered: Callable[[np.ndarray], np.ndarray],
) -> Verdict:
    """Why a search ended without a usable maximum."""
    flat = objective.flat
    state = solution.state
    free = solution.free
    names = flat.names
    if state.status == newton.UNDEFINED:
        where = guide.fault(free)
        message = f"{where}, where the fit starts. Give the model other values, or constrain its parameters."
        general = "The log-likelihood or its derivatives are not finite at any start tried. Give the model values."
        return Verdict("invalid_start", message if where else guide.reason([]) or general)
    if state.status == newton.MAXIMUM and not solution.checked:
        message = f"The finest quadrature leaves an error of about {solution.unresolved:.1g} in the log-likelihood."
        return Verdict("inaccurate", f"{message} Give the family a cumulative_hazard, or its jump_times.")

    weak, curvature = _weakest(state.hessian)
    weak = solution.space.leaders[weak].tolist() if state.status != newton.MAXIMUM else []
    involved = sorted({*solution.limits, *solution.undetermined, *weak})
    gone = _ran_off(flat, solution, start, involved)
    # The direction of least curvature says nothing when the search was stopped by a parameter outside it.
    involved = involved if set(gone) <= set(involved) else gone
    named = listed([names[i] for i in involved])
    if reason := guide.reason([names[i] for i in involved]):
        return Verdict("no_maximum", reason)
    causes = [cause for cause in guide.causes if any(names[i].startswith(f"{cause}.") for i in involved)]
    if any(isinstance(effect, Network) for effect in effects(flat.model)):
        return Verdict(
            "not_identified",
            f"No single maximum was found in {named}. A network seldom has one: train it with "
            "optimizer=optax.lbfgs(), or add a penalty.",
        )
    if len(causes) > 1 and np.sum(totals.details["certain"]) < totals.events:
        return Verdict(
            "not_identified",
            f"The causes {listed(list(map(repr, causes)))} cannot be told apart: with so few known causes, only their "
            "sum can be estimated. Fit one decrement, or fix one cause's parameters.",
        )
    natural = flat.natural(uncentered(free))

    def reached(indices: Sequence[int]) -> str:
        return listed([f"{names[i]} = {natural[i]:.3g}" for i in indices])

    if gone:
        advice = f"Fix {'it' if len(gone) == 1 else 'one of them'}, or use a model with fewer parameters."
        if flat.layout.coefficients & set(involved):
            # A little way from the start, nothing has yet run off.
            near = start + (free - start) / max(np.abs(free - start).max(), 1.0)
            if (aliased := _aliased(objective, solution.space, near)) and set(aliased) <= flat.layout.coefficients:
                return _undetermined(listed([names[i] for i in aliased]), 1.0)
            advice = guide.for_coefficients
        message = f"There is no finite maximum: the likelihood keeps rising past {reached(gone)}."
        return Verdict("no_maximum", f"{message} {advice}")
    stalled = bool(state.status == newton.STALLED)
    everywhere = reached(solution.space.leaders.tolist())
    if stalled and (ceases := stalls.edge(objective, solution, lambda z: guide.fault(uncentered(z)))):
        return Verdict(
            "no_maximum" if ceases.startswith(("the hazard", "the log-likelihood is nan")) else "not_converged",
            f"The likelihood is still rising at {everywhere}, but a step further {ceases}. "
            + (guide.for_edges or f"Constrain the parameters, or write the {guide.subject} so that it holds there."),
        )
    if (stalled or curvature == 0) and (fault := _slope_fault(objective, solution, guide)):
        return Verdict("not_converged", f"The search stopped at {everywhere}. {fault}")
    if curvature < 1e-6:
        return _undetermined(named, curvature)
    if aliased := _aliased(objective, solution.space, free):
        return _undetermined(listed([names[i] for i in aliased]), 1.0)
    if state.status == newton.RUNNING:
        return Verdict(
            "not_converged",
            f"No maximum was reached in {newton.MAX_STEPS} steps; the search ended at {reached(involved)}. "
            "Give the model better values.",
        )
    checked = " The likelihood is finite a step further, and its gradient agrees with finite differences." * stalled
    return Verdict(
        "not_converged",
        f"The search stopped at {everywhere}, which did not pass the check of a maximum. The cause is unknown."
        f"{checked} Try other starting values, or fix a parameter.",
    )


def _aliased(objective: Objective, space: Subspace, free: np.ndarray) -> list[int]:
    """The parameters whose scores are collinear at a point, unless a penalty tells them apart."""
    if objective.penalty is not None:
        return []
    weak, curvature = _weakest(-space.reduced(objective.sums.score_products(free)))
    return space.leaders[weak].tolist() if 0 < curvature < 1e-11 else []


def _ran_off(flat: Flat, solution: Solution, start: np.ndarray, suspects: list[int]) -> list[int]:
    """The parameters at a limit, the suspects that went far from their start, and any that went much further."""
    gone = set(solution.limits)
    for i in solution.space.leaders.tolist():
        distance = abs(solution.free[i] - start[i])
        logged = flat.constraints[i].bounded
        far = 5 + abs(start[i]) * (not logged)
        if distance > (far if i in suspects else 20 if logged else 1e8 * far):
            gone.add(i)
    return sorted(gone)


def _slope_fault(objective: Objective, solution: Solution, guide: Guide) -> str | None:
    wrong, kinked = (
        listed([objective.flat.names[i] for i in part]) for part in stalls.false_slopes(objective, solution)
    )
    if wrong:
        return (
            f"There the gradient in {wrong} disagrees with finite differences of the likelihood. Look in the "
            f"{guide.subject} for stop_gradient, a derivative rule of its own, or {guide.hidden_jump}."
        )
    if kinked:
        seen = f"There the likelihood is not smooth in {kinked}: finite differences to the two sides disagree."
        return f"{seen} {guide.for_bends}"
    return None
