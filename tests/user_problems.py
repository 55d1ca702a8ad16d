"""Deterministic problems as their users hold them: set up, with values set afterwards."""

from typing import ClassVar

import numpy as np
import openmdao.api as om
from openmdao.test_suite.components.sellar import SellarDis1withDerivatives as Discipline1
from openmdao.test_suite.components.sellar import SellarDis2withDerivatives as Discipline2
from openmdao.test_suite.components.sellar_feature import SellarMDALinearSolver
from openmdao.test_suite.test_examples.beam_optimization.beam_group import BeamGroup
from support import slsqp


class Rod(om.ExplicitComponent):
    """It lists the inputs of its runs in `Rod.runs`, over all copies."""

    runs: ClassVar = []

    def setup(self):
        self.add_input("load", 1.0, units="kN")
        self.add_input("area", 1.0, units="mm**2")
        self.add_output("stress", units="GPa")
        self.add_output("mass", units="kg")
        self.declare_partials("*", "*")

    def compute(self, inputs, outputs):
        Rod.runs.append(tuple(inputs.asarray()))
        outputs["stress"], outputs["mass"] = inputs["load"] / inputs["area"], 0.01 * inputs["area"]

    def compute_partials(self, inputs, partials):
        partials["stress", "load"] = 1 / inputs["area"]
        partials["stress", "area"] = -inputs["load"] / inputs["area"] ** 2
        partials["mass", "area"] = 0.01


def rod():
    """The stress is 50 kN over the area, and may be 250 MPa: the optimum is 200 mm**2."""
    prob = om.Problem(driver=slsqp(), reports=False)
    prob.model.add_subsystem("tie", om.Group()).add_subsystem("rod", Rod(), promotes=["*"])
    prob.model.add_design_var("tie.area", lower=0.5, upper=10, units="cm**2")
    prob.model.add_objective("tie.mass")
    prob.model.add_constraint("tie.stress", upper=250, ref=250, units="MPa")
    prob.setup()
    prob.set_val("tie.load", 50.0)
    prob.set_val("tie.area", 500.0)
    return prob


def sellar_mdf():
    prob = om.Problem(SellarMDALinearSolver(), slsqp(tol=1e-9), reports=False)
    prob.model.add_design_var("x", lower=0, upper=10)
    prob.model.add_design_var("z", lower=0, upper=10)
    prob.model.add_objective("obj")
    prob.model.add_constraint("con1", upper=0)
    prob.model.add_constraint("con2", upper=0)
    prob.setup()
    prob.set_solver_print(-1)
    return prob


def sellar_idf():
    prob = om.Problem(driver=slsqp(tol=1e-9), reports=False)
    model = prob.model
    model.add_subsystem("d1", Discipline1(), promotes_inputs=["x", "z", "y2"])
    model.add_subsystem("d2", Discipline2(), promotes_inputs=["z", "y1"])
    functions = ["obj = x**2 + z[1] + y1 + exp(-y2)", "con1 = 3.16 - y1", "con2 = y2 - 24"]
    model.add_subsystem("f", om.ExecComp(functions, z=np.ones(2)), promotes=["*"])
    model.add_subsystem("gaps", om.ExecComp(["gap1 = a - y1", "gap2 = b - y2"]), promotes=["y*"])
    model.connect("d1.y1", "gaps.a")
    model.connect("d2.y2", "gaps.b")
    for name, value in {"x": 1.0, "z": [5.0, 2.0], "y1": 5.0, "y2": 5.0}.items():
        model.set_input_defaults(name, np.array(value))
        model.add_design_var(
            name, lower=0 if name in "xz" else None, upper=10 if name in "xz" else None
        )
    model.add_objective("obj")
    for name in ("1", "2"):
        model.add_constraint(f"con{name}", upper=0)
        model.add_constraint(f"gaps.gap{name}", equals=0)
    return prob.setup()


def beam(elements=50):
    """OpenMDAO's example: least compliance at a given volume."""
    model = BeamGroup(E=1.0, L=1.0, b=0.1, volume=0.01, num_elements=elements)
    return om.Problem(model, slsqp(tol=1e-9, maxiter=400), reports=False).setup()


def cantilever(sections=30):
    """A stepped beam under a tip load, with a stress at each section. It ends fully stressed."""
    prob = om.Problem(driver=slsqp(tol=1e-9), reports=False)
    ones = np.ones(sections)
    comp = om.ExecComp(
        ["stress = 6 * load * arm / (width * depth**2)", "volume = sum(width * depth)"],
        **dict.fromkeys(["stress", "depth", "width", "arm"], ones),
        do_coloring=False,
    )
    prob.model.add_subsystem("beam", comp, promotes=["*"])
    prob.model.add_design_var("depth", lower=0.1, upper=10)
    prob.model.add_objective("volume", ref=sections)
    prob.model.add_constraint("stress", upper=100, ref=100)
    prob.setup()
    prob.set_val("arm", np.linspace(1, 0.1, sections))
    prob.set_val("load", 50.0)
    prob.set_val("depth", 3.0)
    return prob


def generated(seed):
    """Return a factory of a convex problem, declared with random units, indices and scaling.

    The outputs "wing.limits" and "tail.limit" depend on the input "load".
    """
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 7)
    wanted, weights = rng.uniform(1, 3, size), rng.uniform(0.3, 3, size)
    rows = rng.uniform(0, 1, (4, size)) ** 3
    bounds = rows @ wanted**2 * rng.uniform(0.5, 1.1, 4)
    free = np.sort(rng.choice(size, rng.integers(size - 1, size + 1), replace=False))
    length, per_m = [("m", 1.0), ("cm", 100.0), ("inch", 1 / 0.0254)][rng.integers(3)]
    force, per_n = [("N", 1.0), ("kN", 1e-3), ("lbf", 1 / 4.4482216152605)][rng.integers(3)]
    sign = rng.choice([-1.0, 1.0])
    design = [{"ref": per_m}, {"ref0": 0.5 * per_m, "ref": 3 * per_m}, {"scaler": 2 / per_m}][
        rng.integers(3)
    ]
    limit = [{"ref": per_n}, {"scaler": 3 / per_n, "adder": -per_n}][rng.integers(2)]
    scaling = {"scaler": sign * rng.uniform(0.3, 3), "adder": rng.normal()}

    def factory():
        prob = om.Problem(driver=slsqp(tol=1e-12), reports=False)
        x = {"val": np.full(size, 0.5), "units": "m"}
        wing = om.ExecComp(
            ["limits = load * dot(rows, x**2)", f"merit = {sign} * sum(w * (x - wanted)**2)"],
            x=x,
            rows=rows[:3],
            w=weights,
            wanted=wanted,
            limits={"shape": 3, "units": "N"},
        )
        tail = om.ExecComp(
            f"limit = {bounds[3]} - load * dot(row, x**2)", x=x, row=rows[3], limit={"units": "N"}
        )
        model = prob.model
        model.add_subsystem("wing", wing, promotes=[("x", "shape"), "load"])
        model.add_subsystem("tail", tail, promotes=[("x", "shape"), "load"])
        model.add_design_var(
            "shape", lower=0.1 * per_m, upper=4 * per_m, indices=free, units=length, **design
        )
        model.add_objective("wing.merit", **scaling)
        options = {"units": force, **limit}
        model.add_constraint(
            "wing.limits", upper=bounds[[0, 2]] * per_n, indices=[0, -1], **options
        )
        model.add_constraint(
            "wing.limits", upper=bounds[1] * per_n, indices=[1], alias="mid[span]", **options
        )
        model.add_constraint("tail.limit", lower=0, **options)
        return prob.setup()

    return factory


def arms(count):
    return np.linspace(1, 0.2, count)


def stations(count, rho=None):
    """A beam with one size and one stress at each station. `rho` puts the stresses under KS."""
    prob, each = om.Problem(reports=False), {"val": np.full(count, 3.0)}
    formula = f"{'local' if rho else 'stress'} = load * arm / size"
    shapes = {"local" if rho else "stress": each, "size": each, "arm": {"val": arms(count)}}
    stresses = om.ExecComp(formula, has_diag_partials=True, **shapes)
    prob.model.add_subsystem("stresses", stresses, promotes=["*"])
    if rho:
        worst = om.KSComp(width=count, rho=rho)
        prob.model.add_subsystem("worst", worst, promotes_outputs=[("KS", "stress")])
        prob.model.connect("local", "worst.g", om.slicer[:], flat_src_indices=True)
    mass = om.ExecComp("mass = sum(size)", size=each, do_coloring=False)
    prob.model.add_subsystem("weigh", mass, promotes=["*"])
    prob.model.add_design_var("size", lower=0.05, upper=10)
    prob.model.add_objective("mass")
    prob.model.add_constraint("stress", upper=1)
    return prob
