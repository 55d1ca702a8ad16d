"""A coarse aerostructural wing, built from OpenAeroStruct's own groups.

Inputs: ``v`` (m/s), ``alpha`` (deg), ``rho`` (kg/m**3), ``load_factor``, ``W0`` (kg),
``wing.thickness_cp`` (m, 2 entries) and ``wing.twist_cp`` (deg, 2 entries).
Outputs: ``point.wing_perf.failure`` (safe below zero), ``point.wing_perf.vonmises`` (N/m**2),
``point.CL``, ``point.fuelburn`` (kg) and ``wing.structural_mass`` (kg).
"""

import numpy as np
import openmdao.api as om
from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint
from openaerostruct.meshing.mesh_generator import generate_mesh

FLIGHT = {
    "v": (248.0, "m/s"),
    "alpha": (5.0, "deg"),
    "Mach_number": (0.84, None),
    "re": (1e6, "1/m"),
    "rho": (0.38, "kg/m**3"),
    "CT": (1.7e-4, "1/s"),
    "R": (11e6, "m"),
    "W0": (1.2e5, "kg"),
    "speed_of_sound": (295.4, "m/s"),
    "load_factor": (1.0, None),
    "empty_cg": (np.zeros(3), "m"),
}

LINKS = {
    "local_stiff_transformed": ["coupled.wing.local_stiff_transformed"],
    "mesh": ["coupled.wing.mesh"],
    "nodes": ["coupled.wing.nodes", "wing_perf.nodes"],
    "radius": ["wing_perf.radius"],
    "thickness": ["wing_perf.thickness"],
    "t_over_c": ["wing_perf.t_over_c"],
    "cg_location": ["total_perf.wing_cg_location"],
    "structural_mass": ["total_perf.wing_structural_mass"],
}


def _surface():
    mesh, twist = generate_mesh(
        {"num_y": 5, "num_x": 2, "wing_type": "CRM", "symmetry": True, "num_twist_cp": 2}
    )
    return {
        "name": "wing",
        "symmetry": True,
        "mesh": mesh,
        "twist_cp": twist,
        "S_ref_type": "wetted",
        "CL0": 0.0,
        "CD0": 0.015,
        "k_lam": 0.05,
        "t_over_c_cp": np.array([0.15]),
        "c_max_t": 0.303,
        "with_viscous": True,
        "with_wave": False,
        "fem_model_type": "tube",
        "thickness_cp": np.array([0.05, 0.08]),
        "E": 70e9,
        "G": 30e9,
        "yield": 200e6,
        "mrho": 3e3,
        "fem_origin": 0.35,
        "wing_weight_ratio": 2.0,
        "struct_weight_relief": False,
        "distributed_fuel_weight": False,
        "exact_failure_constraint": False,
    }


class Wing(om.Group):
    def setup(self):
        flight = self.add_subsystem("flight", om.IndepVarComp(), promotes=["*"])
        for name, (val, units) in FLIGHT.items():
            flight.add_output(name, val, units=units)
        surface = _surface()
        self.add_subsystem("wing", AerostructGeometry(surface=surface))
        self.add_subsystem("point", AerostructPoint(surfaces=[surface]), promotes_inputs=[*FLIGHT])
        for source, targets in LINKS.items():
            self.connect(f"wing.{source}", [f"point.{target}" for target in targets])
