"""One coupled system, written with every kind of component and solver, and its exact answer.

y**3 + y = x + 0.3 * z    (y has three entries, and may be computed explicitly)
z = 0.2 * sum(y') + s     (y' is y with its scatter)
g = z * y'[2] + other     (other is a second output of y's component: 2 * y[0])
"""

import numpy as np
import openmdao.api as om
from scipy import sparse

X, S = np.array([1.0, 2.0, 3.0]), 0.5


def root(load):
    """Return the real root of y**3 + y = load, by Cardano's formula."""
    half = (load / 2 + np.sqrt(load**2 / 4 + 1 / 27)) ** (1 / 3)
    return half - 1 / (3 * half)


def exact(x, s, a=1.0, b=0.0):
    """Return g and y' for y' = a * y + b. It takes complex numbers."""
    z = 0.0
    for _ in range(60):
        y = root(x + 0.3 * z)
        z = 0.2 * np.sum(a * y + b) + s
    return np.r_[z * (a * y + b)[2] + 2 * y[0], a * y + b]


class Declared:
    def __init__(self, scaled=False):
        super().__init__()
        self.scaling = {"ref": 3.0, "ref0": -0.5, "res_ref": 0.2} if scaled else {}

    def setup(self):
        self.add_input("x", X)
        self.add_input("z", 1.0)
        self.add_output("other", 1.0, **self.scaling)
        self.add_output("y", np.ones(3), units="m", **self.scaling)


class Differenced(Declared, om.ExplicitComponent):
    def setup_partials(self):
        self.declare_partials("*", "*", method="fd", form="central", step=1e-5)

    def compute(self, inputs, outputs):
        outputs["y"] = root(inputs["x"] + 0.3 * inputs["z"])
        outputs["other"] = 2 * outputs["y"][0]


class Explicit(Differenced):
    def setup_partials(self):
        self.declare_partials("*", "*")

    def slopes(self, inputs):
        by_x = np.diag(1 / (3 * root(inputs["x"] + 0.3 * inputs["z"]) ** 2 + 1))
        own = {("y", "x"): by_x, ("y", "z"): 0.3 * by_x.sum(axis=1, keepdims=True)}
        return own | {("other", wrt): 2 * block[:1] for (_, wrt), block in own.items()}

    def compute_partials(self, inputs, partials):
        for key, block in self.slopes(inputs).items():
            partials[key] = block


class MatrixFree(Differenced):
    slopes = Explicit.slopes

    def setup_partials(self):
        pass

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        for (of, wrt), block in self.slopes(inputs).items():
            if of in d_outputs and wrt in d_inputs and mode == "fwd":
                d_outputs[of] += block @ d_inputs[wrt]
            elif of in d_outputs and wrt in d_inputs:
                d_inputs[wrt] += block.T @ d_outputs[of]


class Implicit(Declared, om.ImplicitComponent):
    """It has no solver, and constant partials in its states, one of them a sparse matrix."""

    def setup_partials(self):
        entries = {"rows": np.arange(3), "cols": np.arange(3)}
        self.declare_partials("y", "y", **entries)
        self.declare_partials("y", "x", val=-1.0, **entries)
        self.declare_partials("y", "z", val=-0.3)
        self.declare_partials("other", "other", val=1.0)
        self.declare_partials("other", "y", val=sparse.csr_matrix([[-2.0, 0, 0]]))

    def apply_nonlinear(self, inputs, outputs, residuals):
        y = outputs["y"]
        residuals["y"] = y**3 + y - inputs["x"] - 0.3 * inputs["z"]
        residuals["other"] = outputs["other"] - 2 * y[0]

    def linearize(self, inputs, outputs, partials):
        partials["y", "y"] = self.diagonal = 3 * outputs["y"] ** 2 + 1


class SelfSolving(Implicit):
    def solve_nonlinear(self, inputs, outputs):
        Differenced.compute(self, inputs, outputs)

    def solve_linear(self, d_outputs, d_residuals, mode):
        if mode == "fwd":
            d_outputs["y"] = d_residuals["y"] / self.diagonal
            d_outputs["other"] = d_residuals["other"] + 2 * d_outputs["y"][0]
        else:
            d_residuals["other"] = d_outputs["other"]
            d_residuals["y"] = (d_outputs["y"] + [2, 0, 0] * d_outputs["other"]) / self.diagonal


class OwnNewton(Implicit):
    def setup(self):
        super().setup()
        self.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, **TIGHT)
        self.linear_solver = om.DirectSolver(assemble_jac=bool(self.scaling))


TIGHT = {"atol": 1e-13, "rtol": 1e-14, "maxiter": 60}
SOLVERS = {
    "assembled": lambda: (om.NewtonSolver(solve_subsystems=False, **TIGHT), om.DirectSolver()),
    "direct": lambda: (
        om.NewtonSolver(solve_subsystems=False, **TIGHT),
        om.DirectSolver(assemble_jac=False),
    ),
    "krylov": lambda: (
        om.NewtonSolver(solve_subsystems=False, **TIGHT),
        om.ScipyKrylov(atol=1e-14),
    ),
    "sweeps": lambda: (om.NonlinearBlockGS(**TIGHT), om.LinearBlockGS(**TIGHT)),
}


def coupled(kind=Explicit, solver="assembled", scaled=False):
    model = om.Group()
    cycle = model.add_subsystem("cycle", om.Group(), promotes=["*"])
    y = {"val": np.ones(3), "units": "cm"}
    cycle.add_subsystem("source", kind(scaled), promotes=["*"])
    back = om.ExecComp("z = 0.002 * sum(y) + s", y=y, s=S, do_coloring=False)
    cycle.add_subsystem("back", back, promotes=["*"])
    cycle.nonlinear_solver, cycle.linear_solver = SOLVERS[solver]()
    model.add_subsystem("limit", om.ExecComp("g = z * y[2] / 100 + other", y=y), promotes=["*"])
    prob = om.Problem(model, reports=False)
    return prob.setup()
