"""The wing, with a strength that is known only from 20 coupon tests.

The spar must meet its target with 95% confidence, and the result says what fuel more tests would
save. It needs the extra "studies".
"""

from scipy import stats
from wing import build, optimized

import rbdo_mdao as rb

#: The tests are simulated from the alloy of wing.py: a mean of 480 MPa, and 6% of scatter.
COUPONS = stats.weibull_min(20.68, scale=492.6).rvs(20, random_state=0)


def design(coupons=COUPONS, confidence=0.95, panels=6, controls=3, rtol=0.02):
    driver = rb.VerifiedDriver(rtol, tol=1e-4, disp=False)
    return optimized(build(driver, panels, controls, rb.fit(coupons, "Weibull"), confidence))


if __name__ == "__main__":
    print(rb.fit(COUPONS, "Weibull"), end="\n\n")
    study = design()
    print(study.result("spar"), end="\n\n")
    print("design                      fuel (t)  runs")
    for label, each in {
        "20 tests, 95% confidence": study,
        "the same values twice over": design([*COUPONS, *COUPONS]),
        "20 tests, best estimate": design(confidence=None),
    }.items():
        print(f"{label:26}  {each.get_val('fuel', units='t').item():8.2f}  {each.calls.values:4}")
