"""A regressor of scikit-learn as the surrogate of `verify`.

Fresh runs of the model correct whatever it predicts, so the interval does not rest on its quality.
"""

import numpy as np
import openmdao.api as om
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import rbdo_mdao as rb


class Fit(rb.Predictor):
    def __init__(self, regressor):
        self.regressor = regressor

    def values(self, points):
        return self.regressor.predict(points)


class ScikitSurrogate:
    """Any regressor that takes several outputs."""

    def __init__(self, regressor):
        self.regressor = regressor

    def fit(self, runs, earlier):
        return Fit(clone(self.regressor).fit(runs.points, runs.values))


def rod(load, diameter):
    return {"stress": load / (np.pi * diameter**2 / 4)}


rel = rb.ReliabilityGroup(rb.FunctionModel(rod, "stress"))
rel.add_random("load", rb.Lognormal(mean=50e3, cov=0.15))
rel.add_random("diameter", rb.Lognormal(mean=20, cov=0.02))
rel.add_failure_mode("stress", upper=250)
prob = om.Problem(rel, reports=False).setup()
prob.run_model()

cubic = make_pipeline(PolynomialFeatures(3), LinearRegression())
checked = rb.verify(prob, surrogate=ScikitSurrogate(cubic))
print(checked)
