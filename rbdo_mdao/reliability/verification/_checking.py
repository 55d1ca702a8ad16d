"""From a learned probability to a verified one, by fresh runs of the true model."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from rbdo_mdao._errors import BudgetEndedError
from rbdo_mdao.reliability.learning._check import SurfaceCheck
from rbdo_mdao.reliability.sampling._budget import Tally, interval
from rbdo_mdao.reliability.verification._predicting import BOUND, ESTIMATE, Predictor, SurpriseError
from rbdo_mdao.reliability.verification._sampled import Verified, remarks

# Fresh runs on the surface and off it: for an estimate, and where a rough one or a bound will do.
_CHECKS, _AUDITS, _FEW_CHECKS, _FEW_AUDITS = 10, 6, 4, 2
_MANY_AUDITS = 24  # where the output within the failure region is not as was learnt
LEAST_CHECKS, _MOST_CHECKS = 3, 160
_SURE, _SURE_CHECKS = 0.2, 6  # With so little doubt, in units of the tolerance, these come first.
_NOISE_ROOM = 3.0  # A 95% interval takes 2, and the noise is known only roughly.
_ATTEMPTS = 4
_NARROWEST = 0.6  # Of the tolerance. The hunt is sized for that, and backs no much finer claim.


def checked(predictor: Predictor, last_call: int, budget: int, may_be_constant: bool) -> Verified:
    """Check a prediction, and while that fails, learn from the check and make another."""
    response, found = predictor.learner.limit.response, None
    try:
        for _ in range(_ATTEMPTS):
            reserve = min(_CHECKS + _AUDITS, (last_call - response.runs) // 3)
            predicted = predictor.predict(last_call, reserve)
            if last_call - response.runs < LEAST_CHECKS:
                raise BudgetEndedError
            found = None  # Whatever these runs show outdates it.
            if predicted.estimator == BOUND:
                latest = _bound(predictor, last_call, may_be_constant)
            else:
                latest = _estimate(predictor, predicted, last_call)
            predictor.look_into_failed_runs()
            if (found := latest) and found.reached:
                return found
            if last_call - response.runs < _CHECKS:
                raise BudgetEndedError
            predictor.try_harder()
    except BudgetEndedError:
        found = found or Verified(predictor.guess, (0.0, 1.0), "none", False, "pf is unchecked")
        more = f" by about {found.wanting}" if found.wanting else ""
        notes = f"the budget of {budget} runs was too small; raise max_calls{more}", found.message
        return replace(found, message="; ".join(filter(None, notes)))
    raise SurpriseError


def _estimate(predictor: Predictor, predicted: Verified, last_call: int) -> Verified | None:
    """Return what fresh runs make of a prediction; None if they reject it."""
    learner, check = predictor.learner, SurfaceCheck(predictor.learner)
    response, precision = learner.limit.response, learner.precision
    if not (check.has_surface and predicted.pf):
        raise SurpriseError
    rough = 2 * predicted.pf < precision.negligible
    audits = min(_FEW_AUDITS if rough else _AUDITS, max(last_call - response.runs - 4, 0) // 2)
    audit = check.audit(audits - audits // 3, audits // 3)
    if audit.passed and audit.uneven and not rough:
        audit = replace(check.audit(_MANY_AUDITS, 0), rough=audit.rough)
    if not audit.passed:
        return None
    if audit.rough:
        predictor.scan()

    # What the checks cannot see: the sampling of the learned model, and its doubts elsewhere.
    unseen = np.hypot(np.ptp(predicted.interval) / 2, learner.outlook.stray_doubt)
    usual = _SURE_CHECKS if learner.doubt < _SURE else _CHECKS
    count = min(_FEW_CHECKS if rough else usual, last_call - response.runs)
    if count < LEAST_CHECKS:
        raise BudgetEndedError
    while True:
        check.add(count)
        if not check.edges_hold:
            raise SurpriseError
        pf, done = min(predicted.pf + float(check.misses.mean()), 1.0), check.misses.size
        if not (check.is_as_expected and pf > 0 and check.confirm(last_call - response.runs)):
            return None
        # So few runs say little of their own scatter, and the learned model's doubt stands in.
        unsure = 2 * learner.outlook.doubts.sum() * np.sqrt(max(1 / done - 1 / _CHECKS, 0.0))
        allowed = max(precision.rtol * pf, min(learner.tolerance, pf / 2) if rough else 0.0)
        half = max(float(np.linalg.norm([check.half_width, unseen, unsure])), _NARROWEST * allowed)
        reached = precision.reached(Tally(ESTIMATE, pf, *interval(pf, half)))
        room = allowed**2 - unseen**2
        needed = done * check.half_width**2 / room if room > 0 else np.inf
        count = min(max(2 * int(min(needed - done, done) / 2 + 1), 4), last_call - response.runs)
        # More of the same checks, unless training on those so far is likely to be cheaper.
        # No training removes the model's own noise.
        for_noise = (_NOISE_ROOM * (1 - ndtri(min(pf, 0.5))) * check.blur * pf / allowed) ** 2
        most = min(3 * _CHECKS + learner.spent, _MOST_CHECKS) + for_noise
        if reached or count < 1 or needed > most:
            break
    notes = remarks(predicted.shares if predicted.shares_known else (), audit.failed_runs)
    wanting = 0 if reached else int(np.clip(needed - done, _FEW_CHECKS, _MOST_CHECKS))
    found = replace(predicted, pf=pf, interval=interval(pf, half), reached=reached)
    return replace(found, message="; ".join(notes), wanting=wanting)


def _bound(predictor: Predictor, last_call: int, may_be_constant: bool) -> Verified | None:
    """Show that the model is still safe where the learned one is at its rarest values."""
    learner, pf = predictor.learner, predictor.guess
    negligible, varies = learner.precision.negligible, np.ptp(learner.learned.evidence.y, 0).any()
    if may_be_constant and not (varies or pf):
        message = "no probe changed the output, so it is taken to be deterministic"
        return Verified(0.0, (0.0, max(negligible / 2, 1e-16)), "search", True, message)
    if not (varies and negligible):
        raise SurpriseError
    check = SurfaceCheck(learner, below=negligible / 4)
    check.add(min(_FEW_CHECKS, last_call - learner.limit.response.runs))
    if not (check.level > 0 and (check.true > check.level / 2).all()):
        return None
    if check.is_rough:
        predictor.scan()
    upper = negligible / 2 + float(learner.outlook.doubts.sum())
    message = "pf is far below what matters, and is only bounded"
    return Verified(min(pf, upper), (0.0, upper), BOUND, upper < negligible, message)
