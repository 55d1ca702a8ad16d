"""Solving for design variables at every point."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from run_counts import note_runs
from scipy import sparse, stats
from support import differences, problem

import rbdo_mdao as rb
from rbdo_mdao.evaluation.adapters._newton import SparseJacobian


class Decay(om.ExplicitComponent):
    """The defects of the trapezoid rule for v' = -k v**2 up to a time of 1."""

    def initialize(self):
        self.options.declare("nodes", 40)
        self.options.declare("partials", True)
        self.runs = 0

    def setup(self):
        n = self.options["nodes"]
        self.add_input("k")
        self.add_input("v", np.ones(n))
        self.add_output("defects", np.zeros(n - 1))
        self.add_output("last")
        if self.options["partials"]:
            self.declare_partials("*", "*")

    def compute(self, inputs, outputs):
        self.runs += 1
        k, v = inputs.values()
        outputs["defects"] = np.diff(v) + k * (v[1:] ** 2 + v[:-1] ** 2) / 2 / (v.size - 1)
        outputs["last"] = v[-1]

    def compute_partials(self, inputs, partials):
        k, v = inputs.values()
        n, h = v.size, 1 / (v.size - 1)
        if self.options["partials"]:
            ahead, behind = np.eye(n - 1, n, 1), np.eye(n - 1, n)
            partials["defects", "v"] = ahead - behind + k * h * (ahead + behind) * v
            partials["defects", "k"] = h * (v[1:] ** 2 + v[:-1] ** 2) / 2
            partials["last", "v"] = np.eye(1, n, n - 1)


def decay(made=None, **options):
    group = om.Group()
    comp = group.add_subsystem("flight", Decay(**options), promotes=["*"])
    group.add_design_var("v", indices=om.slicer[1:])
    group.add_constraint("defects", equals=0)
    if made is not None:
        made.append(comp)
    return group


def analysed(model=decay, method=None, **options):
    rel = rb.ReliabilityGroup(model, method, **options)
    rel.add_random("k", rb.Normal(mean="rate", std=0.2))
    rel.add_failure_mode("last", lower=0.28)
    rel.solve_for("v", "def*")
    prob = problem(rel, rate=2.0)
    prob.run_model()
    prob.cleanup()
    return prob


BETA = (1 / 0.28 - 1 - 2) / 0.2  # as v = 1 / (1 + k t)


@pytest.mark.parametrize("mode", ["fwd", "rev"])
def test_derivatives_pass_through_the_solve(mode):
    prob = analysed(rb.OpenMDAOModel(decay, mode=mode))
    assert prob["last:beta"] == approx(BETA, rel=5e-3)
    analytic = prob.compute_totals("last:beta", "rate", return_format="array").copy()
    assert analytic == approx(differences(prob, "last:beta", "rate"), rel=1e-5)
    assert prob.model.rel.calls.gradients > 0


def test_workers_solve_too():
    assert analysed(executor=2)["last:beta"] == approx(analysed()["last:beta"], rel=1e-9)


@pytest.mark.parametrize("threads", [0, 2])
def test_every_pass_is_counted_and_reported(threads):
    made = []
    with ThreadPoolExecutor(2) as pool:
        prob = analysed(lambda: decay(made), executor=pool if threads else None, journal="runs.db")
    calls = prob.model.rel.calls
    assert calls.passes == sum(each.runs for each in made) > calls.values
    assert prob.model.rel.result("last").calls.passes > 0
    text = rb.write_report(prob, "report.html").read_text()
    assert "passes of solve_for" in text and f"<td>{calls.passes}</td>" in text


def test_verify_solves_at_every_point():
    prob = analysed()
    assert rb.verify(prob)["last"].pf == approx(stats.norm.sf(prob["last:beta"].item()), rel=0.05)
    note_runs(prob.model.rel.calls.passes)


def test_a_solve_without_derivatives():
    made = []
    model = rb.OpenMDAOModel(lambda: decay(made, partials=False), derivatives="fd")
    prob = analysed(model)
    assert prob["last:beta"] == approx(BETA, rel=5e-3)
    note_runs(made[0].runs)


def test_missing_partials_fall_back_to_differences():
    with pytest.warns(rb.DerivativeWarning):
        prob = analysed(lambda: decay(partials=False))
    assert prob["last:beta"] == approx(BETA, rel=5e-3)


def one_unknown(equation, guess, equals=0.0, **declared):
    def factory():
        prob = om.Problem(reports=False)
        comp = om.ExecComp([equation, "y = s"], r={"units": "m"})
        prob.model.add_subsystem("c", comp, promotes=["*"])
        prob.model.add_design_var("s")
        prob.model.add_constraint("r", equals=equals, **declared)
        prob.setup().set_val("s", guess)
        return prob

    return factory


def solving(factory, law, method=None, **limits):
    rel = rb.ReliabilityGroup(factory, method)
    rel.add_random("a", law)
    rel.add_failure_mode("y", **limits)
    rel.solve_for("s", "r")
    problem(rel).run_model()
    return rel


@pytest.mark.parametrize(
    ("factory", "beta"),
    [
        (one_unknown("r = arctan(s - a)", 9.0), 2.0),  # Plain Newton diverges from there.
        (one_unknown("r = exp(s) - exp(a)", -3.0), 2.0),  # Its first step is far too long.
        (one_unknown("r = 1e-9 * (s**3 - a**3)", 5.0), 2.0),
        (one_unknown("r = s - a", 0.0, equals=10.0, units="cm", ref=3), 1.0),
    ],
    ids=["flat", "steep", "tiny", "units"],
)
def test_hard_equations(factory, beta):
    assert solving(factory, rb.Normal(mean=1, std=0.1), upper=1.2).result("y").beta == approx(beta)


def test_a_huge_derivative_is_not_taken_for_convergence():
    # Beyond its domain, ExecComp's logarithm has a value and a derivative of 1e40.
    factory = one_unknown("r = log(s) - log(a)", 50.0)
    with pytest.warns(rb.DerivativeWarning, match="do not solve the equalities"):
        rel = solving(factory, rb.Normal(mean=1, std=0.1), upper=1.2)
    assert abs(rel.result("y").beta) == approx(2)


def test_a_point_without_a_solution_is_a_failed_run():
    with pytest.warns(rb.ReliabilityWarning):
        rel = solving(
            one_unknown("r = s**2 - a", 1.0), rb.Normal(mean=1, std=1), rb.MonteCarlo(samples=256)
        )
    assert rel.result("y").pf == approx(stats.norm.sf(1), abs=0.01)
    assert rel.calls.failures == approx(256 * stats.norm.sf(1), abs=2)


def unsolved(finish=lambda rel: None, random=("k", "noise")):
    def factory():
        group = decay()
        group.add_subsystem("other", om.ExecComp("g = last - noise"), promotes=["*"])
        return group

    rel = rb.ReliabilityGroup(factory)
    for name in random:
        rel.add_random(name, rb.Normal(mean=0.5, std=0.1))
    rel.add_failure_mode("g")
    finish(rel)
    problem(rel).run_model()
    return rel


def test_the_group_warns_of_a_disturbed_equality():
    with pytest.warns(rb.ReliabilityWarning, match="disturb.*'defects'.*solve_for"):
        unsolved()
    assert unsolved(lambda rel: rel.nominal_only("defects")).result("g").beta == approx(5)
    assert unsolved(random=["noise"]).result("g").beta == approx(5)


def test_a_function_cannot_be_solved():
    with pytest.raises(ValueError, match="needs an OpenMDAO model"):
        analysed(rb.FunctionModel(lambda k: {"last": k}, "last"))


def test_a_sparse_jacobian_takes_few_products_and_notices_new_entries():
    rng, products = np.random.default_rng(0), []
    jacobian = SparseJacobian(1e-9)
    for step in range(4):
        matrix = sparse.diags_array(
            rng.uniform(1, 2, (2, 50)), offsets=[0, 1], shape=(50, 50)
        ).toarray()
        matrix[40, 3] = step // 2

        def product(seeds, matrix=matrix):
            products[-1] += len(seeds)
            return seeds @ matrix.T

        products.append(0)
        assert jacobian(product, rng.uniform(0.1, 10, 50)).toarray() == approx(matrix)
    assert products[0] == 50 and products[2] > 50 and max(products[1::2]) <= 4
