"""A sounding rocket that climbs as high as a limit on its dynamic pressure allows, in dymos.

The motor's thrust and burn time are designed, at a fixed total impulse. A harder, shorter burn
loses less to gravity, but reaches a higher speed in dense air. Nothing here is random.
"""

import dymos as dm
import numpy as np
import openmdao.api as om

GRAVITY = 9.80665  # m/s**2
SCALE_HEIGHT = 8500.0  # m
AREA = 0.05  # m**2
LAUNCH_MASS = 250.0  # kg
IMPULSE = 300e3  # N*s
MOST_PRESSURE = 150.0  # kPa
PARAMETERS = {
    "thrust": (7.0, "kN"),
    "exhaust": (2200.0, "m/s"),
    "drag": (0.45, None),
    "density": (1.225, "kg/m**3"),
}
STATES = {"h": ("m", 0.0, 15e3), "v": ("m/s", 0.0, 1e3), "m": ("kg", LAUNCH_MASS, 120.0)}


class Ascent(om.ExplicitComponent):
    """Vertical flight under thrust, in an exponential atmosphere."""

    def initialize(self):
        self.options.declare("num_nodes", types=int)

    def setup(self):
        nodes = np.arange(self.options["num_nodes"])
        for name, (units, *_) in STATES.items():
            self.add_input(name, shape=nodes.size, units=units)
            self.add_output(f"{name}_rate", shape=nodes.size, units=f"{units}/s")
        for name, (_, units) in PARAMETERS.items():
            self.add_input(name, shape=nodes.size, units=units)
        self.add_output("q", shape=nodes.size, units="kPa")
        self.add_output("apogee", shape=nodes.size, units="km", desc="If it coasted without drag.")
        self.declare_partials("*", "*", rows=nodes, cols=nodes)

    def compute(self, inputs, outputs):
        h, v, m, thrust, exhaust, drag, density = inputs.values()
        q = density * np.exp(-h / SCALE_HEIGHT) * v**2 / 2
        outputs["h_rate"] = v
        outputs["v_rate"] = (1e3 * thrust - q * drag * AREA) / m - GRAVITY
        outputs["m_rate"] = -1e3 * thrust / exhaust
        outputs["q"] = q / 1e3
        outputs["apogee"] = (h + v**2 / (2 * GRAVITY)) / 1e3

    def compute_partials(self, inputs, partials):
        h, v, m, thrust, exhaust, drag, density = inputs.values()
        thinning = np.exp(-h / SCALE_HEIGHT)
        q = density * thinning * v**2 / 2
        for name, slope in [
            ("h", -q / SCALE_HEIGHT),
            ("v", density * thinning * v),
            ("density", q / density),
        ]:
            partials["q", name] = slope / 1e3
            partials["v_rate", name] = -slope * drag * AREA / m
        partials["h_rate", "v"] = 1.0
        partials["v_rate", "m"] = -(1e3 * thrust - q * drag * AREA) / m**2
        partials["v_rate", "thrust"] = 1e3 / m
        partials["v_rate", "drag"] = -q * AREA / m
        partials["m_rate", "thrust"] = -1e3 / exhaust
        partials["m_rate", "exhaust"] = 1e3 * thrust / exhaust**2
        partials["apogee", "h"] = 1e-3
        partials["apogee", "v"] = v / GRAVITY / 1e3


def make_problem(how="collocation", segments=8):
    """Return the Problem; `how` is "collocation", "solve_segments" or "shooting"."""
    if how == "shooting":
        grid = dm.RadauGrid(num_segments=segments, nodes_per_seg=4)
        transcription = dm.ExplicitShooting(grid=grid, method="RK45", atol=1e-6, rtol=1e-6)
    else:
        solved = "forward" if how == "solve_segments" else False
        transcription = dm.Radau(num_segments=segments, order=3, solve_segments=solved)
    burn = dm.Phase(ode_class=Ascent, transcription=transcription)
    burn.set_time_options(fix_initial=True, duration_bounds=(10, 70), duration_ref=40, units="s")
    for name, (units, start, end) in STATES.items():
        scaling = {"ref": max(start, end), "defect_ref": max(start, end)}
        burn.add_state(name, rate_source=f"{name}_rate", units=units, fix_initial=True, **scaling)
    for name, (value, units) in PARAMETERS.items():
        design = {"opt": True, "lower": 4, "upper": 30, "ref": 10} if name == "thrust" else {}
        burn.add_parameter(name, val=value, units=units, **{"opt": False, **design})
    burn.add_path_constraint("q", upper=MOST_PRESSURE, ref=MOST_PRESSURE)
    burn.add_objective("apogee", loc="final", ref=-50)
    burn.add_timeseries_output("apogee")

    prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False), reports=False)
    prob.model.add_subsystem("burn", burn)
    motor = om.ExecComp(
        "impulse = thrust * time",
        impulse={"units": "N*s"},
        thrust={"units": "N"},
        time={"units": "s"},
    )
    prob.model.add_subsystem("motor", motor)
    prob.model.connect("burn.parameter_vals:thrust", "motor.thrust", [0], flat_src_indices=True)
    prob.model.connect("burn.t_duration_val", "motor.time")
    prob.model.add_constraint("motor.impulse", equals=IMPULSE, ref=IMPULSE)
    prob.setup()
    burn.set_time_val(initial=0, duration=40)
    for name, (_, start, end) in STATES.items():
        burn.set_state_val(name, [start, end])
    return prob


if __name__ == "__main__":
    prob = make_problem()
    prob.run_driver()
    print("thrust", prob.get_val("burn.parameters:thrust", "kN"), "kN")
    print("apogee", prob.get_val("burn.timeseries.apogee")[-1], "km")
