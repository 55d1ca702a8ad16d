"""Reference values for the benchmarks in rbdo_mdao.problems.

They were computed independently of this package: FORM and SORM values by converged searches, true
values by quadrature, closed forms or randomized quasi-Monte Carlo. They replace the numbers printed
in the papers, several of which are misprinted or noisy. Only the evaluation counts are the papers'
own. A field ending in ``_error`` is one standard error; allow also for rounding in the last digit.

``problems.load(row.name, **row.options)`` builds the problem of any row.
"""

from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Row:
    name: str
    options: dict = field(default_factory=dict)

    def __str__(self):
        return "-".join([self.name, *(f"{key}={value}" for key, value in self.options.items())])


@dataclass(frozen=True, kw_only=True)
class Analysis(Row):
    """The failure probability of mode "g". Gradients are those of pf in the means "d"."""

    form_beta: float
    form_pf: float | None = None
    form_gradient: tuple | None = None
    design_point_u: tuple | None = None
    breitung_pf: float | None = None
    hohenbichler_pf: float | None = None
    true_pf: float
    true_pf_error: float = 0.0
    true_gradient: tuple | None = None
    true_gradient_error: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Optimum(Row):
    """The designs that meet the targets to first order, and in exact probability."""

    form_design: tuple | None = None
    form_cost: float
    true_pf_at_form_design: dict = field(default_factory=dict)
    true_design: tuple
    true_cost: float
    true_cost_error: float = 0.0


ANALYSES = [
    Analysis(
        name="cubic",
        form_beta=2.225586,
        form_pf=0.01302095,
        form_gradient=(-0.007901, 0.007901),
        design_point_u=(-1.573727, 1.573727),
        breitung_pf=0.01302095,
        hohenbichler_pf=0.01302095,
        true_pf=0.0190219,
        true_gradient=(-0.004824426, 0.01389312),
    ),
    Analysis(
        name="quartic",
        form_beta=2.499872,
        form_pf=0.006211901,
        form_gradient=(0.004133, -0.004133),
        design_point_u=(1.767677, -1.767677),
        breitung_pf=0.006211901,
        hohenbichler_pf=0.006211901,
        true_pf=0.002861282,
        true_gradient=(0.001945871, -0.001945871),
    ),
    Analysis(
        name="rotating-disk",
        form_beta=3.123247,
        form_pf=0.000894339,
        design_point_u=(-2.2248, -0.5036, 1.9121, 0.5195, 0.7268, 0.3112),
        breitung_pf=0.00095857,
        hohenbichler_pf=0.00096993,
        true_pf=0.0010129,
        true_pf_error=2e-07,
    ),
    Analysis(
        name="ten-bar-reliability",
        form_beta=1.364246,
        form_pf=0.0862451,
        form_gradient=(
            -0.21079,
            -0.01551,
            -0.00859,
            -0.00859,
            -0.2005,
            -0.07279,
            -0.0768,
            0.00069,
            -0.02502,
            -0.04636,
        ),
        breitung_pf=0.12867,
        hohenbichler_pf=0.15242,
        true_pf=0.13954,
        true_pf_error=2e-05,
        true_gradient=(
            -0.28232,
            -0.0245,
            -0.01373,
            -0.01375,
            -0.27135,
            -0.11103,
            -0.11843,
            0.00023,
            -0.03853,
            -0.07098,
        ),
        true_gradient_error=7e-05,
    ),
    Analysis(
        name="frame-three-bay-five-storey",
        options={"truncated": False},
        form_beta=3.77986,
        form_pf=7.8459e-05,
        breitung_pf=0.00013399,
        hohenbichler_pf=0.00013933,
        true_pf=0.000353,
        true_pf_error=4e-06,
    ),
    Analysis(
        name="frame-three-bay-five-storey",
        options={"truncated": True},
        form_beta=3.7801,
        true_pf=0.000261,
        true_pf_error=1e-06,
    ),
]

OPTIMA = [
    Optimum(
        name="three-constraint",
        options={"marginal": "normal", "std": 0.3, "beta": 2},
        form_design=(3.294932, 2.89739),
        form_cost=6.192322,
        true_pf_at_form_design={"g1": 0.024633, "g2": 0.019676, "g3": 3.552e-29},
        true_design=(3.312659, 2.885849),
        true_cost=6.198508,
    ),
    Optimum(
        name="three-constraint",
        options={"marginal": "normal", "std": 0.3, "beta": 3},
        form_design=(3.439084, 3.286575),
        form_cost=6.725659,
        true_pf_at_form_design={"g1": 0.0014835, "g2": 0.0011306, "g3": 5.5203e-24},
        true_design=(3.453928, 3.274986),
        true_cost=6.728914,
    ),
    Optimum(
        name="three-constraint",
        options={"marginal": "normal", "std": 0.3, "beta": 4},
        form_design=(3.60894, 3.659317),
        form_cost=7.268257,
        true_pf_at_form_design={"g1": 3.5088e-05, "g2": 2.5852e-05, "g3": 3.8627e-19},
        true_design=(3.621251, 3.647958),
        true_cost=7.269209,
    ),
    Optimum(
        name="three-constraint",
        options={"marginal": "uniform", "std": 0.3, "beta": 2},
        form_design=(3.300727, 2.885103),
        form_cost=6.185831,
        true_pf_at_form_design={"g1": 0.012627, "g2": 0.012333, "g3": 0.0},
        true_design=(3.284997, 2.838919),
        true_cost=6.123916,
    ),
    Optimum(
        name="three-constraint",
        options={"marginal": "uniform", "std": 0.3, "beta": 3},
        form_design=(3.343324, 2.981112),
        form_cost=6.324436,
        true_pf_at_form_design={"g1": 0.00057774, "g2": 0.00057761, "g3": 0.0},
        true_design=(3.336872, 2.967775),
        true_cost=6.304647,
    ),
    Optimum(
        name="three-constraint",
        options={"marginal": "uniform", "std": 0.3, "beta": 4},
        form_design=(3.354172, 3.002371),
        form_cost=6.356543,
        true_pf_at_form_design={"g1": 1.096e-05, "g2": 1.0993e-05, "g3": 0.0},
        true_design=(3.352937, 3.000028),
        true_cost=6.352965,
    ),
    Optimum(
        name="three-constraint",
        options={"marginal": "normal", "std": 0.6, "beta": 2},
        form_design=(3.60894, 3.659317),
        form_cost=7.268257,
        true_pf_at_form_design={"g1": 0.025612, "g2": 0.018052, "g3": 4.9152e-06},
        true_design=(3.660638, 3.614379),
        true_cost=7.275017,
    ),
    Optimum(
        name="three-constraint",
        options={"marginal": "normal", "std": 0.6, "beta": 3},
        form_design=(4.005174, 4.360935),
        form_cost=8.366109,
        true_pf_at_form_design={"g1": 0.0015168, "g2": 0.0010417, "g3": 0.00067064},
        true_design=(4.040949, 4.319144),
        true_cost=8.360093,
    ),
    Optimum(
        name="three-constraint",
        options={"marginal": "uniform", "std": 0.6, "beta": 2},
        form_design=(3.625326, 3.54459),
        form_cost=7.169917,
        true_pf_at_form_design={"g1": 0.012842, "g2": 0.012195, "g3": 0.0},
        true_design=(3.581802, 3.480001),
        true_cost=7.061803,
    ),
    Optimum(
        name="three-constraint",
        options={"marginal": "uniform", "std": 0.6, "beta": 3},
        form_design=(3.756167, 3.649578),
        form_cost=7.405745,
        true_pf_at_form_design={"g1": 0.00057986, "g2": 0.00056205, "g3": 0.0},
        true_design=(3.735511, 3.63818),
        true_cost=7.37369,
    ),
    Optimum(
        name="three-constraint",
        options={"marginal": "uniform", "std": 0.6, "beta": 4},
        form_design=(3.793511, 3.662193),
        form_cost=7.455704,
        true_pf_at_form_design={"g1": 1.0968e-05, "g2": 1.0264e-05, "g3": 0.0},
        true_design=(3.789091, 3.661233),
        true_cost=7.450324,
    ),
    Optimum(
        name="three-constraint-power",
        form_design=(3.439084, 3.286575),
        form_cost=6.725659,
        true_pf_at_form_design={"g1": 0.0014835, "g2": 0.0011306, "g3": 2.0327e-05},
        true_design=(3.453928, 3.274986),
        true_cost=6.728914,
    ),
    Optimum(
        name="three-constraint-correlated",
        options={"rho": 0.4},
        form_design=(5.632139, 3.503256),
        form_cost=-2.128883,
        true_pf_at_form_design={"g2": 0.0012512, "g3": 0.001363},
        true_design=(5.635566, 3.495779),
        true_cost=-2.139787,
    ),
    Optimum(
        name="three-constraint-correlated",
        options={"rho": -0.4},
        form_design=(6.150943, 3.265877),
        form_cost=-2.885066,
        true_pf_at_form_design={"g2": 0.0012469, "g3": 0.0013847},
        true_design=(6.152992, 3.258611),
        true_cost=-2.894381,
    ),
    Optimum(
        name="three-constraint-correlated",
        options={"rho": 0.0},
        form_design=(5.854475, 3.423601),
        form_cost=-2.430874,
        true_pf_at_form_design={"g2": 0.0012443, "g3": 0.0013734},
        true_design=(5.85753, 3.415486),
        true_cost=-2.442044,
    ),
    Optimum(
        name="uniform-linear",
        form_design=(4.123347, 4.229797),
        form_cost=8.353145,
        true_pf_at_form_design={"g1": 0.0108711, "g2": 0.0171288},
        true_design=(4.060015, 4.18715),
        true_cost=8.247165,
    ),
    Optimum(
        name="cantilever",
        form_design=(2.453269, 3.754557),
        form_cost=9.210937,
        true_design=(2.457282, 3.748577),
        true_cost=9.211313,
    ),
    Optimum(
        name="short-column",
        options={"loads": "A", "marginal": "normal", "cov": 0.0, "beta": 3},
        form_design=(0.309394, 0.618787),
        form_cost=0.191449,
        true_pf_at_form_design={"g": 0.001452},
        true_design=(0.309854, 0.619708),
        true_cost=0.192019,
        true_cost_error=2e-07,
    ),
    Optimum(
        name="short-column",
        options={"loads": "A", "marginal": "lognormal", "cov": 0.0, "beta": 3},
        form_design=(0.308236, 0.616473),
        form_cost=0.190019,
        true_pf_at_form_design={"g": 0.002538},
        true_design=(0.312536, 0.625073),
        true_cost=0.195358,
        true_cost_error=9e-06,
    ),
    Optimum(
        name="short-column",
        options={"loads": "A", "marginal": "normal", "cov": 0.05, "beta": 2},
        form_design=(0.29516, 0.59032),
        form_cost=0.174239,
        true_pf_at_form_design={"g": 0.025098},
        true_design=(0.29608, 0.59216),
        true_cost=0.175327,
        true_cost_error=6e-07,
    ),
    Optimum(
        name="short-column",
        options={"loads": "A", "marginal": "normal", "cov": 0.05, "beta": 3},
        form_design=(0.318125, 0.636251),
        form_cost=0.202407,
        true_pf_at_form_design={"g": 0.0015572},
        true_design=(0.319184, 0.638367),
        true_cost=0.203756,
        true_cost_error=2e-07,
    ),
    Optimum(
        name="short-column",
        options={"loads": "A", "marginal": "normal", "cov": 0.05, "beta": 4},
        form_design=(0.343618, 0.687236),
        form_cost=0.236147,
        true_pf_at_form_design={"g": 3.8364e-05},
        true_design=(0.34486, 0.68972),
        true_cost=0.237857,
        true_cost_error=5e-07,
    ),
    Optimum(
        name="short-column",
        options={"loads": "A", "marginal": "lognormal", "cov": 0.05, "beta": 2},
        form_design=(0.293176, 0.586351),
        form_cost=0.171904,
        true_pf_at_form_design={"g": 0.032835},
        true_design=(0.296846, 0.593693),
        true_cost=0.176236,
        true_cost_error=5e-06,
    ),
    Optimum(
        name="short-column",
        options={"loads": "A", "marginal": "lognormal", "cov": 0.05, "beta": 3},
        form_design=(0.316664, 0.633328),
        form_cost=0.200552,
        true_pf_at_form_design={"g": 0.0023586},
        true_design=(0.321021, 0.642042),
        true_cost=0.206109,
        true_cost_error=9e-06,
    ),
    Optimum(
        name="short-column",
        options={"loads": "A", "marginal": "lognormal", "cov": 0.05, "beta": 4},
        form_design=(0.342041, 0.684082),
        form_cost=0.233984,
        true_pf_at_form_design={"g": 7.0557e-05},
        true_design=(0.347313, 0.694625),
        true_cost=0.241252,
        true_cost_error=3e-05,
    ),
    Optimum(
        name="short-column",
        options={"loads": "B", "marginal": "normal", "cov": 0.05, "beta": 2},
        form_design=(0.276498, 0.552997),
        form_cost=0.152903,
        true_pf_at_form_design={"g": 0.024686},
        true_design=(0.276921, 0.553843),
        true_cost=0.153371,
        true_cost_error=5e-07,
    ),
    Optimum(
        name="short-column",
        options={"loads": "B", "marginal": "normal", "cov": 0.05, "beta": 3},
        form_design=(0.289137, 0.578273),
        form_cost=0.1672,
        true_pf_at_form_design={"g": 0.0015208},
        true_design=(0.289617, 0.579233),
        true_cost=0.167756,
        true_cost_error=6e-07,
    ),
    Optimum(
        name="short-column",
        options={"loads": "B", "marginal": "normal", "cov": 0.05, "beta": 4},
        form_design=(0.302764, 0.605529),
        form_cost=0.183333,
        true_pf_at_form_design={"g": 3.725e-05},
        true_design=(0.303312, 0.606625),
        true_cost=0.183997,
        true_cost_error=6e-07,
    ),
    Optimum(
        name="short-column",
        options={"loads": "B", "marginal": "lognormal", "cov": 0.05, "beta": 2},
        form_design=(0.276205, 0.552411),
        form_cost=0.152579,
        true_pf_at_form_design={"g": 0.023549},
        true_design=(0.276373, 0.552747),
        true_cost=0.152765,
        true_cost_error=5e-07,
    ),
    Optimum(
        name="short-column",
        options={"loads": "B", "marginal": "lognormal", "cov": 0.05, "beta": 3},
        form_design=(0.287973, 0.575947),
        form_cost=0.165857,
        true_pf_at_form_design={"g": 0.0014164},
        true_design=(0.28815, 0.5763),
        true_cost=0.166061,
        true_cost_error=5e-07,
    ),
    Optimum(
        name="short-column",
        options={"loads": "B", "marginal": "lognormal", "cov": 0.05, "beta": 4},
        form_design=(0.300252, 0.600504),
        form_cost=0.180303,
        true_pf_at_form_design={"g": 3.371e-05},
        true_design=(0.300437, 0.600875),
        true_cost=0.180525,
        true_cost_error=5e-07,
    ),
    # Buckling (g2) alone sets the FORM design: a search on g1 runs into its pole.
    Optimum(
        name="eccentric-column",
        form_design=(0.0965143, 0.005),
        form_cost=0.0151604,
        true_design=(0.096511, 0.005),
        true_cost=0.0151599,
    ),
    Optimum(
        name="ten-bar-rbdo",
        form_design=(3.9922, 1.9434, 1, 1, 4.4147, 2.8582, 2.186, 1, 1, 2.7483),
        form_cost=9282.5,
        true_pf_at_form_design={"g": 0.03541},
        true_design=(3.98, 1.989, 1, 1, 4.438, 2.89, 2.165, 1, 1, 2.786),
        true_cost=9327.48,
        true_cost_error=0.04,
    ),
    # The true optima hold the union of all modes to the target.
    Optimum(
        name="twenty-one-bar-truss",
        options={"case": 1},
        form_cost=622.68,
        true_design=(
            3.8749,
            3.8749,
            4.393,
            4.3378,
            4.5887,
            5.2132,
            1,
            1,
            1.0316,
            1,
            1,
            4.393,
            3.8749,
            3.8749,
            4.3378,
            4.5887,
            5.2132,
            1,
            1,
            1,
            1,
        ),
        true_cost=623.71,
        true_cost_error=0.001,
    ),
    Optimum(
        name="twenty-one-bar-truss",
        options={"case": 2},
        form_cost=625.974,
        true_design=(3.8946, 3.8946, 4.4181, 4.3652, 4.6174, 5.2487, 1, 1, 1.0318, 1, 1),
        true_cost=626.926,
        true_cost_error=0.003,
    ),
]

INFEASIBLE = Row(name="three-constraint", options={"marginal": "normal", "std": 0.6, "beta": 4})

# Published starts other than the default.
OTHER_STARTS = {"three-constraint-correlated": [(1, 1), (9, 4)], "uniform-linear": [(3.5, 3.5)]}

TEN_BAR_DEFLECTION_AT_MEANS = 15.7583
FRAME_SWAY_AT_MEANS = 0.063935
TWENTY_ONE_BAR_FORCES = (
    56000, 56000, 57500, -62610, -60032, -60299, 10000, 9250, 12000, 1677, 3202,
    57500, 56000, 56000, -62610, -60032, -60299, 10000, 9250, 1677, 3202,
)  # fmt: skip

# Mode g1 of uniform-linear at d1 = d2 = key. Quantiles are those of a target index of 2.
UNIFORM_LINEAR_G1 = {
    3.5: {"form_beta": 0.282776},
    3.7: {"form_quantile": -1.451825, "true_pf": 0.225625},
    4.0: {
        "form_beta": 1.327494,
        "form_quantile": -0.551825,
        "true_pf": 0.0625,
        "true_quantile": -0.396674,
    },
    4.2: {"form_quantile": 0.048175, "true_pf": 0.01},
    4.5: {"form_quantile": 0.948175, "true_pf": 0.0},
}
# Where in u each mode of uniform-linear is least on the sphere of its own target.
UNIFORM_LINEAR_PMA_POINTS = {"g1": (-1.281128, -1.605178), "g2": (-1.485966, -1.152948)}

# Model evaluations as printed in each problem's paper.
PUBLISHED_COUNTS = {
    "cubic": {"FORM": 21, "SORM": 204, "univariate": 29, "MC": 1000000},
    "quartic": {"FORM": 21, "SORM": 212, "univariate": 29, "MC": 1000000},
    "rotating-disk": {"FORM": 131, "SORM": 378, "univariate": 167, "MC": 1000000},
    "ten-bar-reliability": {
        "FORM": 127,
        "SORM (2007)": 506,
        "SORM (2008)": 365,
        "univariate": 187,
        "MC": 1000000,
    },
    "ten-bar-rbdo": {"FORM": 2694, "SORM": 4894, "univariate": 3113, "MC": 11700000},
    "frame-three-bay-five-storey": {"FORM": 474, "SORM": 1143, "univariate": 600, "MC": 1000000},
    "three-constraint-power": {"FORM": 1406, "SORM": 1226, "univariate": 949, "MC": 26000000},
    "cantilever": {"FORM": 992, "SORM": 1412, "univariate": 1373, "MC": 29000000},
    "eccentric-column": {
        "GPCE order 4": 5460,
        "order 5": 10206,
        "order 6": 16380,
        "MC with finite differences": 2950000000,
        "MC with score function": 34000000,
    },
    "three-constraint-correlated": {"GPCE, fewest": 150, "GPCE, most": 330},
    "twenty-one-bar-truss": {
        "case 1 GPCE": 14421,
        "case 1 MC": 528000000,
        "case 2 GPCE": 5382,
        "case 2 MC": 477000000,
    },
}

# Lopez and Beck (2012), by (marginal, std, beta). None: the method did not converge.
THREE_CONSTRAINT_COUNTS = {
    ("normal", 0.6, 2): {"RIA": 639, "PMA": 508, "SORA": 345, "SAP": 120},
    ("normal", 0.6, 3): {"RIA": 494, "PMA": 556, "SORA": 372, "SAP": 168},
    ("normal", 0.3, 2): {"RIA": 712, "PMA": 472, "SORA": 342, "SAP": 168},
    ("normal", 0.3, 3): {"RIA": 741, "PMA": 500, "SORA": 387, "SAP": 144},
    ("normal", 0.3, 4): {"RIA": 748, "PMA": 572, "SORA": 444, "SAP": 144},
    ("uniform", 0.6, 2): {"RIA": None, "PMA": 643, "SORA": 697, "SAP": 144},
}

# Lopez and Beck (2012), by (marginal, beta), from four starts. The set of loads is not stated.
SHORT_COLUMN_COUNTS = {
    ("normal", 2): {
        "RIA": (975, 448, 677, 477),
        "PMA": (310, 264, 288, 272),
        "SORA": (112, 178, 182, 156),
        "SAP": (70, 84, 84, 84),
    },
    ("normal", 3): {
        "RIA": (975, 381, 543, 491),
        "PMA": (340, 296, 304, 349),
        "SORA": (120, 201, 210, 175),
        "SAP": (70, 72, 96, 108),
    },
    ("normal", 4): {
        "RIA": (975, 390, 543, 449),
        "PMA": (289, 304, 437, 365),
        "SORA": (117, 222, 264, 196),
        "SAP": (70, 84, 84, 120),
    },
    ("lognormal", 2): {
        "RIA": (846, 685, 959, 825),
        "PMA": (346, 288, 317, 317),
        "SORA": (136, 157, 169, 275),
        "SAP": (70, 84, 84, 84),
    },
    ("lognormal", 3): {
        "RIA": (726, 618, 886, 818),
        "PMA": (357, 344, 389, 397),
        "SORA": (171, 194, 206, 322),
        "SAP": (60, 96, 96, 96),
    },
    ("lognormal", 4): {
        "RIA": (616, 508, 758, 712),
        "PMA": (533, 480, 501, 485),
        "SORA": (236, 278, 293, 450),
        "SAP": (70, 96, 96, 108),
    },
}
