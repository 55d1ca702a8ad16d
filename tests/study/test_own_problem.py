"""A study runs the user's Problem as the user does, whatever its class and its shapes."""

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from support import slsqp

import rbdo_mdao as rb

pytestmark = pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.OpenMDAOWarning")


def solved(factory, law=None, random="load", **options):
    study = rb.ReliabilityProblem(factory, rb.SAPDriver(disp=False), **options)
    study.add_random(random, law or rb.Normal(cov=0.1))
    study.require("stress", beta=3, each=True)
    assert study.setup().run_driver().success
    return study


class WithSelfWeight(om.Problem):
    def __init__(self):
        super().__init__(reports=False)
        rod = om.ExecComp("stress = (load + weight) / area", load=150.0, weight=0.0, area=5.0)
        self.model.add_subsystem("rod", rod, promotes=["*"])
        self.model.add_design_var("area", lower=0.1, upper=10)
        self.model.add_objective("area")
        self.model.add_constraint("stress", upper=250, ref=250)

    def setup(self):
        return super().setup()

    def run_model(self, *args, **kwargs):
        self.set_val("weight", 100 * self.get_val("area"))
        super().run_model(*args, **kwargs)


def test_a_subclass_has_its_own_setup_and_run():
    with pytest.warns(rb.DerivativeWarning):  # OpenMDAO's derivatives do not see the weight.
        study = solved(WithSelfWeight)
    assert study["area"] == approx(1.3, rel=1e-3)
    assert study.nominal()["stress"] == approx(study["stress"])


def test_what_its_own_run_sets_cannot_be_random():
    with pytest.raises(ValueError, match="own run_model sets 'weight'"):
        solved(WithSelfWeight, rb.Normal(mean=1, std=0.1), "weight")


class LateLearner(om.ExplicitComponent):
    """Its first partials are all zero."""

    def setup(self):
        self.add_input("load", 1.0)
        self.add_input("area", 5.0)
        self.add_output("stress")
        self.declare_partials("*", "*")
        self.knows = False

    def compute(self, inputs, outputs):
        outputs["stress"] = inputs["load"] / inputs["area"]

    def compute_partials(self, inputs, partials):
        partials["stress", "load"] = self.knows / inputs["area"]
        partials["stress", "area"] = -inputs["load"] * self.knows / inputs["area"] ** 2
        self.knows = True


def rod(comp):
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("rod", comp, promotes=["*"])
    prob.model.add_design_var("area", lower=0.1, upper=10)
    prob.model.add_objective("area", index=0)
    prob.model.add_constraint("stress", upper=1)
    return prob


def test_a_first_jacobian_of_zeros_is_found():
    with pytest.warns(rb.DerivativeWarning, match="all zero"):
        assert solved(lambda: rod(LateLearner()))["area"] == approx(1.3, rel=1e-3)


def test_totals_that_openmdao_colours_and_approximates():
    def factory():
        sizes = {"area": np.full(3, 5.0), "stress": np.ones(3)}
        prob = rod(om.ExecComp("stress = load / area", **sizes))
        prob.model.approx_totals(method="fd", step=1e-7)
        prob.model.declare_coloring(method="fd", show_summary=False)
        return prob

    assert solved(factory)["area"][0] == approx(1.3, rel=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_with_vanishing_scatter_any_shape_gives_the_users_own_optimum(seed):
    rng = np.random.default_rng(seed)
    shape = [(3, 1), (1, 3), (3, 2), (2, 2, 2)][seed % 4]
    loads, prices = rng.uniform(1, 3, (2, *shape))
    some = [
        {},
        {"indices": om.slicer[1:], "flat_indices": True},
        {"indices": [0, 2], "flat_indices": True},
    ]

    def factory():
        prob = om.Problem(driver=slsqp(tol=1e-12), reports=False)
        formulas = ["stress = load * arm / size", "cost = sum(price * (size - 2)**2)"]
        arrays = {"arm": loads, "price": prices, "stress": np.ones(shape), "do_coloring": False}
        comp = om.ExecComp(formulas, size={"val": np.full(shape, 4.0), "units": "m"}, **arrays)
        prob.model.add_subsystem("c", comp, promotes=["*"])
        prob.model.add_design_var(
            "size", lower=50, upper=900, units="cm", ref=100, **some[seed % 3]
        )
        prob.model.add_objective("cost")
        prob.model.add_constraint("stress", upper=1)
        return prob.setup()

    own = factory()
    assert own.run_driver().success
    random = ["load", "size", "stress"][seed // 4]
    study = solved(factory, rb.Normal(cov=1e-7), random, start=["given", "auto"][seed % 2])
    assert study.nominal()["size"] == approx(own["size"], rel=2e-3)
    assert study["cost"] == approx(own["cost"], rel=1e-4)


def test_a_report_needs_no_installed_package(tmp_path, monkeypatch):
    from importlib.metadata import PackageNotFoundError

    def missing(name):
        raise PackageNotFoundError(name)

    monkeypatch.setattr("rbdo_mdao.reporting._report_data.version", missing)
    rb.write_report(solved(lambda: rod(om.ExecComp("stress = load / area"))), tmp_path / "r.html")
    assert np.__version__ in (tmp_path / "r.html").read_text()
