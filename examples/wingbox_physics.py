"""A long-range transport wing with a wingbox, from OpenAeroStruct's groups. Nothing here is random.

The planform, the alloy and the mission are those of OpenAeroStruct's two-point wingbox. The
`twist`, the `t_over_c` and the thicknesses of `skin` and `spar` are given at control points from
tip to root. `panels` is the number of panels, and of beam elements, on the half wing.
"""

import numpy as np
import openmdao.api as om
from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint
from openaerostruct.meshing.mesh_generator import generate_mesh

MASS = 148e3  # kg, without wing and fuel
RESERVE = 15e3  # kg of fuel
FUEL_DENSITY = 803.0  # kg/m**3
CRUISE = {"mach": 0.85, "sound": 295.07, "density": 0.348, "viscosity": 1.43e-5}
PULL_UP = {"mach": 0.64, "sound": 340.294, "density": 1.225, "viscosity": 1.81e-5}


def surface_of(panels, controls, modulus, strength, aggregated):
    """Return OpenAeroStruct's description of the wing, with a first guess at its design.

    The `modulus` is in GPa, and the `strength` in MPa.
    """
    grid = {"num_y": 2 * panels + 1, "num_x": 2, "num_twist_cp": controls, "span_cos_spacing": 0}
    mesh, _ = generate_mesh({"wing_type": "uCRM_based", "symmetry": True, **grid})
    # The box runs from 10% to 60% of the chord, in a section 12% thick whose skins are parabolas.
    x = np.linspace(0.1, 0.6, 11)
    y = 0.06 - 0.19 * (x - 0.38) ** 2
    return {
        "name": "wing",
        "symmetry": True,
        "mesh": mesh,
        "twist_cp": np.linspace(4, 9, controls),
        "t_over_c_cp": np.full(controls, 0.1),
        "skin_thickness_cp": np.linspace(0.005, 0.025, controls),
        "spar_thickness_cp": np.linspace(0.004, 0.01, controls),
        "S_ref_type": "projected",
        "CL0": 0.0,
        "CD0": 0.0078,
        "k_lam": 0.05,
        "c_max_t": 0.38,
        "with_viscous": True,
        "with_wave": True,
        "fem_model_type": "wingbox",
        "data_x_upper": x,
        "data_x_lower": x,
        "data_y_upper": y,
        "data_y_lower": -y,
        "original_wingbox_airfoil_t_over_c": 0.12,
        "E": modulus * 1e9,
        "G": modulus * 1e9 / 2.66,
        "yield": strength * 1e6,
        "mrho": 2.78e3,
        "strength_factor_for_upper_skin": 1.0,
        "wing_weight_ratio": 1.25,
        "struct_weight_relief": True,
        "distributed_fuel_weight": True,
        "Wf_reserve": RESERVE,
        "exact_failure_constraint": not aggregated,
    }


class Flight(AerostructPoint):
    """The flexible wing in the given air, with all `fuel` aboard."""

    def __init__(self, surface, mach, sound, density, viscosity):
        super().__init__(surfaces=[surface], internally_connect_fuelburn=False)
        self.conditions = {
            "Mach_number": (mach, None),
            "speed_of_sound": (sound, "m/s"),
            "v": (mach * sound, "m/s"),
            "rho": (density, "kg/m**3"),
            "re": (density * mach * sound / viscosity, "1/m"),
            "CT": (0.53, "1/h"),
            "R": (14307.0, "km"),
            "W0": (MASS + RESERVE, "kg"),
            "empty_cg": (np.zeros(3), "m"),
        }

    def configure(self):
        for name, (val, units) in self.conditions.items():
            self.set_input_defaults(name, val, units=units)
        states = "wing.struct_states"
        self.promotes("coupled", inputs=["load_factor", (f"{states}.fuel_mass", "fuel")])
        self.promotes(
            "total_perf", inputs=[(f"{c}.fuelburn", "fuel") for c in ["L_equals_W", "CG"]]
        )
        # The residuals are forces in newtons, so this is about nine digits.
        self.coupled.nonlinear_solver.options.set(iprint=-1, atol=1e-3)


class Wingbox(om.Group):
    """The wing in `cruise`, and in a `pull_up` at the angle `alpha`, both with `fuel` aboard.

    `load_factor` has an entry for each. `trim` is zero if the lift in the pull-up is its factor
    times the weight, and `fuel_gap` if `fuel` is what is burnt.
    """

    def __init__(self, surface):
        super().__init__()
        self.surface = surface

    def setup(self):
        tanks = om.ExecComp(
            [
                "fuel_gap = fuel / fuel_burn - 1",
                f"filled = (fuel_burn + {RESERVE}) / {FUEL_DENSITY} / (2 * sum(volumes))",
            ],
            fuel={"units": "kg"},
            fuel_burn={"units": "kg"},
            volumes={"shape": self.surface["mesh"].shape[1] - 1, "units": "m**3"},
            do_coloring=False,
        )
        design = [
            ("twist_cp", "twist"),
            ("geometry.t_over_c_cp", "t_over_c"),
            ("skin_thickness_cp", "skin"),
            ("spar_thickness_cp", "spar"),
        ]
        self.add_subsystem("wing", AerostructGeometry(surface=self.surface), promotes_inputs=design)
        self.add_subsystem("cases", om.IndepVarComp("load_factor", [1.0, 2.5]), promotes=["*"])
        self._fly("cruise", CRUISE, ["fuel", ("fuelburn", "fuel_burn")])
        self._fly("pull_up", PULL_UP, ["fuel", "alpha", ("L_equals_W", "trim")])
        for case, point in enumerate(["cruise", "pull_up"]):
            self.connect("load_factor", f"{point}.load_factor", src_indices=[case])
        self.add_subsystem("tanks", tanks, promotes=["fuel*", "filled"])
        self.connect("wing.struct_setup.fuel_vols", "tanks.volumes")

        self.set_input_defaults("cruise.alpha", 0.0, units="deg")
        self.set_input_defaults("alpha", 0.0, units="deg")
        self.set_input_defaults("fuel", 9e4, units="kg")

    def _fly(self, point, air, promotes):
        self.add_subsystem(point, Flight(self.surface, **air), promotes=promotes)
        loop = f"{point}.coupled.wing"
        self.connect("wing.struct_setup.fuel_vols", f"{loop}.struct_states.fuel_vols")
        for name in ["mesh", "nodes", "element_mass", "local_stiff_transformed"]:
            self.connect(f"wing.{name}", f"{loop}.{name}")
        section = ["Qz", "J", "A_enc", "htop", "hbottom", "hfront", "hrear", "spar_thickness"]
        for name in ["nodes", "t_over_c", *section]:
            self.connect(f"wing.{name}", f"{point}.wing_perf.{name}")
        for name in ["cg_location", "structural_mass"]:
            self.connect(f"wing.{name}", f"{point}.total_perf.wing_{name}")

    def configure(self):
        # OpenAeroStruct takes forward differences here, which are good to four digits only.
        self.wing.wingbox_group.wingbox_geometry.declare_partials("*", "*", method="cs")
