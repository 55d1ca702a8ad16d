"""Labelled data is matched by name, in whatever order it comes."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import group, problem

import rbdo_mdao as rb

RHO = pd.DataFrame([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1.0]], index=[*"abr"], columns=[*"abr"])
FORMS = {
    "frame": lambda frame: frame,
    "columns": lambda frame: frame.to_dict("list"),
    "records": lambda frame: frame.to_records(index=False),
}


def beta_after(declare):
    variables = {name: rb.Normal(mean=m, std=1) for name, m in zip("rab", (12, 3, 3), strict=True)}
    rel = group(lambda r, a, b: r - a - b, variables)
    declare(rel)
    problem(rel).run_model()
    return rel.result("g").beta


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_labelled_matrix_in_any_order(form):
    matrix, exact = form(RHO), approx(6 / np.sqrt(4.6))
    for names in (*permutations("abr"), ("b", "a")):
        assert beta_after(lambda rel, names=names: rel.correlate(names, matrix)) == exact
    for copula in (
        rb.GaussianCopula(matrix),
        rb.GaussianCopula(tau=form(np.arcsin(RHO) * 2 / np.pi)),
    ):
        assert beta_after(lambda rel, copula=copula: rel.couple([*"rab"], copula)) == exact


def test_rows_are_matched_apart_from_columns():
    shuffled = RHO.loc[[*"rba"]]
    assert beta_after(lambda rel: rel.correlate([*"rab"], shuffled)) == approx(6 / np.sqrt(4.6))


def test_other_labels_are_taken_by_position_with_a_warning():
    with pytest.warns(rb.ReliabilityWarning, match="without 'r', so it is taken by position"):
        found = beta_after(lambda rel: rel.correlate([*"abr"], RHO.rename(columns={"r": "R"})))
    assert found == approx(6 / np.sqrt(4.6))


def with_samples(data):
    rel = rb.ReliabilityGroup(
        rb.FunctionModel(lambda a, b: {"g": a - 2 * b}, "g"), rb.MonteCarlo(samples=64)
    )
    rel.add_joint(["a", "b"], data)
    rel.add_moments("g")
    return problem(rel)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_labelled_samples(form):
    frame = pd.DataFrame(
        {"note": "fine", "b": np.linspace(0, 1e-6, 64), "a": np.linspace(9, 11, 64)}
    )
    prob = with_samples(form(frame))
    prob.run_model()
    assert prob["g:mean"] == approx(10, abs=0.2)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(("text", "mend"), [("1,5", "decimal commas"), ("n/a", "Convert it")])
def test_a_column_of_text_is_named(form, text, mend):
    with pytest.raises(TypeError, match=f"column 'b' holds text, such as '{text}'.*{mend}"):
        with_samples(form(pd.DataFrame({"a": [1.0, 2.0, 3.0], "b": ["2", text, "1"]})))
