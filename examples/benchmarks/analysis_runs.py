"""The model runs that analyses and studies take, beside those recorded here.

Run ``python examples/benchmarks/analysis_runs.py [word ...]`` for the rows whose names hold a word.
Each row is a test, which judges the accuracy and only notes its runs, summed over its parameters.
Judge a change by the last two lines: one row may rise if others fall. A skipped test has a dash.
"""

import os
import sys
from pathlib import Path
from statistics import geometric_mean

import pytest

TESTS = Path(__file__).resolve().parents[2] / "tests"
RECORDED = {
    "components/test_group.py": {"an_aerostructural_wing_runs_unchanged": 6},
    "evaluation/test_solve_for.py": {
        "verify_solves_at_every_point": 312,
        "a_solve_without_derivatives": 126,
    },
    "inputs/test_confidence.py": {"a_confidence_makes_the_design_safer": 247},
    "inputs/test_fields.py": {"a_field_of_five_thousand_points": 43},
    "problems/test_first_order.py": {"with_and_without_derivatives": 502},
    "reliability/test_corrected.py": {
        "three_constraint_optimum": 880,
        "cantilever_optimum": 1194,
        "ten_bar_optimum": 7401,
    },
    "reliability/test_gpce.py": {
        "a_curved_limit_with_no_derivatives": 22,
        "measured_dependent_samples_are_the_only_law": 30,
        "fifty_variables": 406,
    },
    "reliability/test_histories.py": {
        "a_union_has_the_probability_of_its_peak": 1322,
        "a_field_with_scatter_at_every_section": 80,
    },
    "reliability/test_kriging.py": {
        "published_problems": 949,
        "any_driver_reaches_the_true_optimum": 681,
    },
    "reliability/test_learning.py": {
        "a_smooth_output_is_verified_on_the_learned_model": 668,
        "the_edge_of_failed_runs_or_of_a_jump_is_learnt": 860,
        "units_and_the_order_of_variables_do_not_matter": 144,
        "an_output_printed_to_four_decimals_is_learnt": 81,
        "of_several_modes_a_remote_one_is_only_bounded": 196,
        "learning_can_be_turned_off_and_asking_again_costs_nothing": 72,
    },
    "reliability/test_sampling.py": {
        "irrelevant_and_repeated_members_change_nothing": 2483,
        "a_mode_far_from_its_target_is_out_of_range": 587,
    },
    "reliability/test_screening.py": {
        "screening_keeps_the_verdicts": 4669,
        "a_large_series_system_with_and_without_screening": 229,
    },
    "reliability/test_measurement.py": {
        "impossible_failure_gets_a_bound": 2172,
        "a_negligible_probability_is_covered": 69,
    },
    "studies/test_engine.py": {"the_engine_ends_in_a_verified_design": 62},
    "studies/test_finite_elements.py": {"cutout_plate_against_quadrature": 36},
    "study/test_dry_run.py": {
        "it_lists_names_and_units_and_changes_nothing": 8,
        "rounding_and_the_time_of_a_run": 19,
    },
    "study/test_takeover.py": {
        "a_counter_in_the_component_agrees_with_calls": 89,
        "one_load_sizes_every_section_fully_stressed": 102,
        "entries_that_nothing_random_moves": 180,
        "either_start_succeeds": 395,
    },
    "test_examples.py": {"an_external_code_is_killed_and_ends_verified": 95},
}


def main(words):
    rows = {
        f"{file}::test_{test}": runs
        for file, tests in RECORDED.items()
        for test, runs in tests.items()
        if not words or any(word in f"{file}::test_{test}" for word in words)
    }
    if not rows:
        sys.exit(f"No row's name holds any of {words}.")
    os.chdir(TESTS)
    files, tests = zip(*(name.split("::") for name in rows), strict=True)
    chosen = ["-m", "slow or not slow", "-k", " or ".join(tests), *dict.fromkeys(files)]
    status = pytest.main(["-q", "--disable-warnings", "--tb=short", *chosen])
    noted = getattr(sys.modules.get("run_counts"), "NOTED", {})
    found = {name.removeprefix("tests/"): runs for name, runs in noted.items()}
    width, ran = max(map(len, rows)), [name for name in rows if name in found]
    print(f"{'':{width}} {'runs':>8} {'recorded':>8} {'ratio':>6}")
    for name, runs in rows.items():
        ratio = f"{found[name] / runs:.2f}" if name in ran else "-"
        print(f"{name:{width}} {found.get(name, '-'):>8} {runs:8} {ratio:>6}")
    if ran:
        now, then = (sum(counts[name] for name in ran) for counts in (found, rows))
        mean = geometric_mean(found[name] / rows[name] for name in ran)
        print(f"{'sum':{width}} {now:8} {then:8} {now / then:6.2f}")
        print(f"{'geometric mean':{width + 18}} {mean:6.2f}")
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
