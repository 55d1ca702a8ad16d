"""A transport wing with a tubular spar, from OpenAeroStruct's groups. Nothing here is random.

`Cruise` and `PullUp` take the `twist` and the spar's wall `thickness` at control points from tip to
root. `panels` is the number of panels, and of beam elements, on the half wing.
"""

import numpy as np
import openmdao.api as om
from openaerostruct.aerodynamics.states import VLMStates
from openaerostruct.integration.aerostruct_groups import (
    AerostructGeometry,
    AerostructPoint,
    CoupledAS,
)
from openaerostruct.meshing.mesh_generator import generate_mesh
from openaerostruct.structures.vonmises_tube import VonMisesTube
from openaerostruct.transfer.load_transfer import LoadTransfer

MODULUS = 70.0  # GPa
STRENGTH = 480.0  # MPa
MASS = 120e3  # kg, without wing and fuel
PULL_UP_ALPHA = 12.0  # deg
CRUISE = {
    "v": (248.0, "m/s"),
    "alpha": (2.0, "deg"),
    "Mach_number": (0.84, None),
    "re": (1e6, "1/m"),
    "rho": (0.38, "kg/m**3"),
    "CT": (1.7e-4, "1/s"),
    "R": (11e6, "m"),
    "W0": (MASS, "kg"),
    "speed_of_sound": (295.4, "m/s"),
    "load_factor": (1.0, None),
    "empty_cg": (np.zeros(3), "m"),
}


class Wing(om.Group):
    """The geometry and the stiffness, which both flight conditions start from."""

    def __init__(self, panels, controls):
        super().__init__()
        grid = {"num_y": 2 * panels + 1, "num_x": 2, "num_twist_cp": controls}
        mesh, _ = generate_mesh({"wing_type": "CRM", "symmetry": True, **grid})
        self.surface = {
            "name": "wing",
            "symmetry": True,
            "mesh": mesh,
            "twist_cp": np.full(controls, 4.0),
            "thickness_cp": np.full(controls, 0.04),
            "S_ref_type": "wetted",
            "CL0": 0.0,
            "CD0": 0.015,
            "k_lam": 0.05,
            "t_over_c_cp": np.array([0.15]),
            "c_max_t": 0.303,
            "with_viscous": True,
            "with_wave": False,
            "fem_model_type": "tube",
            "E": MODULUS * 1e9,
            "G": MODULUS * 1e9 / 2.66,
            "yield": STRENGTH * 1e6,
            "mrho": 2.8e3,
            "fem_origin": 0.35,
            "wing_weight_ratio": 2.0,
            "struct_weight_relief": False,
            "distributed_fuel_weight": False,
            "exact_failure_constraint": False,
        }

    def setup(self):
        design = [("twist_cp", "twist"), ("thickness_cp", "thickness")]
        self.add_subsystem("wing", AerostructGeometry(surface=self.surface), promotes_inputs=design)


class Cruise(Wing):
    """Level flight. It gives the `fuel` burnt, and `trim`, which is zero if lift equals weight."""

    def setup(self):
        super().setup()
        flight = self.add_subsystem("flight", om.IndepVarComp(), promotes=["*"])
        for name, (val, units) in CRUISE.items():
            flight.add_output(name, val, units=units)
        results = [("fuelburn", "fuel"), ("L_equals_W", "trim")]
        point = AerostructPoint(surfaces=[self.surface])
        self.add_subsystem("point", point, promotes_inputs=[*CRUISE], promotes_outputs=results)
        for name in ["local_stiff_transformed", "mesh", "nodes"]:
            self.connect(f"wing.{name}", f"point.coupled.wing.{name}")
        for name in ["nodes", "radius", "thickness", "t_over_c"]:
            self.connect(f"wing.{name}", f"point.wing_perf.{name}")
        for name in ["cg_location", "structural_mass"]:
            self.connect(f"wing.{name}", f"point.total_perf.wing_{name}")

    def configure(self):
        self.point.coupled.nonlinear_solver.options["iprint"] = -1


class PullUp(Wing):
    """A pull-up with all `fuel` aboard. The spar fails when `usage`, stress over strength, is 1.

    OpenAeroStruct's modulus is a constant. At a fixed Poisson's ratio the stiffness matrix, and the
    stress at a given displacement, are proportional to it, so scaling both by `modulus` is exact.

    Its load factor does not act on the air loads. Here the wing is at its highest angle of attack,
    and flies at the speed at which it lifts `load_factor` times the weight. The air loads are
    proportional to the dynamic pressure, so scaling them inside the coupled loop is exact too.
    """

    def setup(self):
        super().setup()
        panels = self.surface["mesh"].shape[1] - 1
        modulus = {"val": MODULUS, "units": "GPa"}
        matrix = {"shape": (panels, 12, 12)}
        stiffness = om.ExecComp(
            f"scaled = nominal * modulus / {MODULUS}",
            scaled=matrix,
            nominal=matrix,
            modulus=modulus,
            has_diag_partials=True,
        )
        usage = om.ExecComp(
            f"usage = stress * modulus / {MODULUS} / strength",
            usage={"shape": (1, 2 * panels)},
            stress={"shape": (1, 2 * panels), "units": "MPa"},
            strength={"val": STRENGTH, "units": "MPa"},
            modulus=modulus,
            has_diag_partials=True,
        )
        worst = om.KSComp(width=2 * panels, rho=100)

        self.add_subsystem("stiffness", stiffness, promotes_inputs=["modulus"])
        self.add_subsystem("loop", self._loop(panels), promotes_inputs=["load_factor", "fuel"])
        self.add_subsystem("stress", VonMisesTube(surface=self.surface))
        self.add_subsystem("ends", usage, promotes_inputs=["modulus", "strength"])
        self.add_subsystem("worst", worst, promotes_outputs=[("KS", "usage")])
        self.connect("wing.local_stiff_transformed", "stiffness.nominal")
        self.connect("stiffness.scaled", "loop.local_stiff_transformed")
        self.connect("wing.mesh", "loop.mesh")
        self.connect("wing.nodes", ["loop.nodes", "stress.nodes"])
        self.connect("wing.structural_mass", "loop.wing_mass")
        self.connect("wing.radius", "stress.radius")
        self.connect("loop.disp", "stress.disp")
        self.connect("stress.vonmises", "ends.stress", om.slicer[:], flat_src_indices=True)
        self.connect("ends.usage", "worst.g")

    def _loop(self, panels):
        """Return the cycle from the spar's deflection to the air loads and back."""
        forces = {"val": np.ones((1, panels, 3)), "units": "N"}
        sin, cos = np.sin(np.radians(PULL_UP_ALPHA)), np.cos(np.radians(PULL_UP_ALPHA))
        speed = om.ExecComp(
            f"sec_forces = air * load_factor * 9.80665 * ({MASS} + wing_mass + fuel)"
            f" / (2 * sum({cos} * air[0, :, 2] - {sin} * air[0, :, 0]))",
            sec_forces=forces,
            air=forces,
            load_factor=2.5,
            wing_mass={"units": "kg"},
            fuel={"val": 1e5, "units": "kg"},
            do_coloring=False,
        )
        loop = om.Group(assembled_jac_type="csc")
        loop.add_subsystem("spar", CoupledAS(surface=self.surface), promotes=["*"])
        loop.add_subsystem("aero", VLMStates(surfaces=[self.surface]))
        loop.add_subsystem("speed", speed, promotes=["*"])
        loop.add_subsystem("transfer", LoadTransfer(surface=self.surface), promotes=["*"])
        loop.connect("def_mesh", "aero.wing_def_mesh")
        loop.connect("normals", "aero.wing_normals")
        loop.connect("aero.wing_sec_forces", "air")
        loop.set_input_defaults("aero.alpha", PULL_UP_ALPHA, units="deg")
        loop.set_input_defaults("aero.v", 150.0, units="m/s")
        # The residuals are forces, of the order of 1e7 N.
        loop.nonlinear_solver = om.NonlinearBlockGS(
            use_aitken=True, maxiter=50, atol=1.0, rtol=1e-30, iprint=-1, err_on_non_converge=True
        )
        loop.linear_solver = om.DirectSolver(assemble_jac=True)
        return loop
