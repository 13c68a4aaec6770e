"""Models beyond the paper's, and files as people and other tools keep them."""

import json
import re
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

import jaxrb
from tests.helpers import EXAMPLES, instance

MACHINES, OUTREACH = ((EXAMPLES / f"{name}.csv").read_text() for name in ("machines", "outreach"))
RNG = np.random.default_rng(0)
P, R = RNG.dirichlet(np.ones(4), (5, 4, 3)), RNG.random((5, 4, 3))
GOOD = {"P": P, "R": R, "alpha": 0.5, "costs": [0, 1, 2]}


def load(tmp_path, content, name="m.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return jaxrb.load(tmp_path / name, **{"alpha": 0.25} | options)


@pytest.mark.parametrize(
    ("layout", "P_axes", "R_axes"),
    [
        ("state-first", (0, 1, 2, 3), (0, 1, 2)),
        ("action-first", (0, 2, 1, 3), (0, 2, 1)),
        ("toolbox", (0, 2, 1, 3), (0, 1, 2)),
        ("matlab", (0, 1, 3, 2), (0, 1, 2)),
    ],
)
def test_every_layout_with_and_without_types(layout, P_axes, R_axes):
    by_transition, costs = RNG.random(P.shape), R * (np.arange(3) > 0)
    for types in (slice(None), 0):
        arrays = {"P": P.transpose(P_axes)[types], "costs": costs.transpose(R_axes)[types], "alpha": 0.5}
        for rewards, expected in (
            (R.transpose(R_axes), R),
            (R[..., 0], R[..., :1] + 0 * R),
            (by_transition.transpose(P_axes), (P * by_transition).sum(3)),
        ):
            for named in (layout, None):
                bandit = jaxrb.Bandit(**arrays, R=rewards[types], layout=named)
                for found, wanted in ((bandit.P, P), (bandit.R, expected), (bandit.costs[0], costs)):
                    np.testing.assert_allclose(found[types], wanted[types])


def test_a_shape_with_several_readings_asks_and_one_whose_readings_agree_does_not():
    with pytest.raises(jaxrb.InputError, match=r"ambiguous.*state-first.*action-first.*toolbox"):
        jaxrb.Bandit(P=RNG.dirichlet([1, 1], (2, 2, 2)), R=RNG.random((2, 2, 2)), alpha=0.5)
    assert jaxrb.Bandit(P=np.full((2, 2, 2), 0.5), R=[1, 2], alpha=0.5).R1.tolist() == [1, 2]
    with pytest.warns(jaxrb.InputWarning, match="another reading"):
        jaxrb.Bandit(P=np.full((2, 2, 2, 2), 0.5), R=[[1, 2], [3, 4]], alpha=0.5, layout="state-first")


def test_sparse_matrices_and_cell_arrays(tmp_path):
    three = instance("three-state")
    sparse = [scipy.sparse.csr_array(three.P0), scipy.sparse.csc_matrix(three.P1)]
    cells, columns = np.empty(2, object), np.empty(2, object)
    cells[:], columns[:] = [three.P0, three.P1], [three.R0[:, None], three.R1[:, None]]
    scipy.io.savemat(tmp_path / "m.mat", {"P": cells, "R": columns, "alpha": 0.4})
    for bandit in (
        jaxrb.Bandit(*sparse, three.R0, three.R1, 0.4),
        jaxrb.Bandit(P=sparse, R=three.R[0], alpha=0.4),
        jaxrb.load(tmp_path / "m.mat"),
        jaxrb.load(tmp_path / "m.mat", layout="matlab"),
    ):
        np.testing.assert_allclose(bandit.P, three.P)
        np.testing.assert_allclose(bandit.R, three.R)


def spoilt(array, place, value):
    array = np.array(array, float)
    array[place] = value
    return array


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"P": spoilt(P, (3, 1, 2, 0), 0.9)}, "type '3', state '1', action '2' sums to"),
        (
            {"costs": spoilt(R * [0, 1, 1], (4, 0, 1), -1)},
            "type '4', state '0', action '1' costs -1: .* negative",
        ),
        ({"costs": [1, 1, 2]}, "first action must be free"),
        ({"costs": None}, "3 actions, so costs must say"),
        ({"costs": [0, 1]}, r"costs has shape \(2,\)"),
        ({"alpha": [0.2, 0.3]}, "alpha lists 2 budgets"),
        ({"costs": [[0, 1, 2]] * 2}, "alpha is one number"),
        ({"alpha": [0.2, -1], "costs": [[0, 1, 2]] * 2}, r"alpha\[1\] must be a positive"),
        ({"at_most": False}, "cannot always be spent exactly"),
        ({"counts": [1, 2, 2.5, 1, 1]}, "type '2' is 2.5, not a whole number"),
        ({"counts": [1, 2]}, "each of 5 types"),
        ({"start": spoilt(np.full((5, 4), 0.25), (2, 0), 1)}, "start of type '2' sums to"),
        ({"types": list("aabcd")}, "'a' 2 times"),
        ({"R": R[:, :2]}, r"R has shape \(5, 2, 3\)"),
        ({"layout": "numpy"}, "layout must be one of"),
        ({"P": np.ones((10**5 + 1, 1, 3, 1)), "R": [0]}, "100,001 types"),
        ({"P": np.ones((1, 33, 1)), "R": [0]}, "33 actions"),
    ],
)
def test_bad_models_name_the_place_and_the_cause(change, cause):
    with pytest.raises(jaxrb.InputError, match=cause):
        jaxrb.Bandit(**GOOD | change)


@pytest.mark.parametrize("name", ["unlike-costs", "one-budget", "three-types"])
@pytest.mark.parametrize("suffix", [".json", ".npz", ".mat"])
def test_general_models_survive_every_kind_of_file(tmp_path, name, suffix):
    content, path = instance(name).to_dict(), tmp_path / f"m{suffix}"
    if suffix == ".json":
        path.write_text(json.dumps(content))
    else:
        np.savez(path, **content) if suffix == ".npz" else scipy.io.savemat(path, content)
    for key in ("P", "R", "costs", "counts", "alpha", "at_most"):
        np.testing.assert_allclose(getattr(jaxrb.load(path), key), getattr(instance(name), key))


def test_a_table_with_types_counts_and_costs(tmp_path):
    bandit = load(tmp_path, OUTREACH)
    assert (bandit.types, bandit.actions) == (("clinic", "remote"), ("none", "call", "visit"))
    assert (bandit.counts.tolist(), bandit.costs[0, 1, 0].tolist(), bandit.at_most) == (
        [60, 40],
        [0, 1, 3],
        True,
    )
    assert bandit.P[1, 0, 2].tolist() == [0.4, 0.6]
    head, *rows = OUTREACH.splitlines()
    two = "\n".join(
        [head.replace("cost", "cost_hours,Cost_km"), *(f"{row},{row[-1]}0" for row in rows[::-1])]
    )
    backwards = load(tmp_path, two, alpha="0.4,200%")
    assert (backwards.alpha, backwards.costs[:, 0, 0].tolist()) == ((0.4, 2), [[0, 3, 1], [0, 30, 10]])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (
            "clinic,60,lapsed,none,engaged",
            "clinic,61,lapsed,none,engaged",
            "line 3: the count is 61, but line 2",
        ),
        ("0.40,0,1", "0.40,0,2", "line 5: the cost is 2, but line 4"),
        ("lapsed,0.85", "lapsed,0.75", r"type 'remote', state 'lapsed' under call \(from line 16\)"),
        (",0\n", ",1\n", "no action is free"),
        (",3\n", ",-3\n", "type 'clinic', state 'lapsed', action 'visit' costs -3"),
        (",cost", ",price", "without a cost column there must be two"),
    ],
)
def test_bad_tables_name_the_place_and_the_cause(tmp_path, old, new, cause):
    with pytest.raises(jaxrb.InputError, match=cause):
        load(tmp_path, OUTREACH.replace(old, new))


def test_types_may_use_different_states(tmp_path):
    rows = ["a,x,0,y,1,0", "a,x,1,x,1,1", "a,y,0,x,1,0", "a,y,1,x,1,0", "b,x,0,x,1,2", "b,x,1,x,1,2"]
    bandit = load(tmp_path, "\n".join(["type,state,action,next_state,probability,reward", *rows]), alpha=0.5)
    assert bandit.start.tolist() == [[0.5, 0.5], [1, 0]]
    assert jaxrb.check(bandit).bound == pytest.approx(1.5)
    with pytest.raises(jaxrb.InputError, match="the type 'b' has no state 'y'"):
        jaxrb.Controller(bandit).act(["y", "y"], types=["a", "b"])


def test_a_file_that_format_1_read_keeps_its_meaning_until_its_columns_are_asked_for(tmp_path):
    head, *rows = MACHINES.splitlines()
    priced = "\n".join([f"{head},cost", *(f"{row},{2 * ('pull' in row)}" for row in rows)])
    with pytest.warns(jaxrb.InputWarning, match="columns='cost=cost'"):
        assert load(tmp_path, priced).to_dict() == load(tmp_path, MACHINES).to_dict()
    assert load(tmp_path, priced, columns="cost=cost").costs[0, 0, 0].tolist() == [0, 2]


def test_two_actions_may_have_any_labels(tmp_path):
    plain, named = load(tmp_path, MACHINES), MACHINES.replace("pull", "service")
    np.testing.assert_array_equal(load(tmp_path, named).P, plain.P)
    with pytest.raises(jaxrb.InputError, match="rest='LABEL'"):
        load(tmp_path, named.replace("rest", "run"))
    np.testing.assert_array_equal(load(tmp_path, named.replace("rest", "run"), rest="Run").P, plain.P)
    renamed = load(tmp_path, MACHINES.replace("next_state", "to"), columns={"next_state": "To"})
    np.testing.assert_array_equal(renamed.P, plain.P)


def test_a_workbook_reads_as_its_table_does(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes", "state"])
    sheet = book.create_sheet("model")
    sheet.append(["A title"])
    for number, row in enumerate(MACHINES.splitlines()):
        cells = row.split(",")
        sheet.append([*cells[:3], float(cells[3]), f"{cells[4]},0"] if number else cells)
    book.save(tmp_path / "m.xlsx")
    assert jaxrb.load(tmp_path / "m.xlsx", alpha=0.25).to_dict() == load(tmp_path, MACHINES).to_dict()
    sheet["D3"] = "=1-D4"
    book.save(tmp_path / "m.xlsx")
    with pytest.raises(jaxrb.InputError, match=r"line 3: .*formula whose value was never saved"):
        jaxrb.load(tmp_path / "m.xlsx", alpha=0.25)


def test_a_formula_gives_its_saved_value(tmp_path):
    book = openpyxl.Workbook()
    for row in (MACHINES.splitlines()[0].split(","), ["a", 0, "a", 1, "=2*3"], ["a", 1, "a", 1, 0]):
        book.active.append(row)
    book.save(tmp_path / "raw.xlsx")
    with zipfile.ZipFile(tmp_path / "raw.xlsx") as raw, zipfile.ZipFile(tmp_path / "m.xlsx", "w") as saved:
        for name in raw.namelist():  # as a spreadsheet program would save it
            saved.writestr(name, re.sub(rb"</f><v ?/?>(</v>)?", b"</f><v>6</v>", raw.read(name)))
    assert jaxrb.load(tmp_path / "m.xlsx", alpha=0.5).R0.tolist() == [6]


def test_numbers_as_text_and_full_width_digits(tmp_path):
    content = {"P0": [["0.5", "50%"], [0, "１"]], "P1": [[1, 0], [1, 0]], "R0": [" 1e0 ", 0], "R1": [0, "-2"]}
    bandit = load(
        tmp_path, json.dumps(content | {"alpha": "10%", "states": ["１", "２"]}), "m.json", alpha=None
    )
    assert (bandit.P0.tolist(), bandit.R1[1], bandit.alpha) == ([[0.5, 0.5], [0, 1]], -2, 0.1)
    assert bandit.states == ("１", "２")
    with pytest.raises(jaxrb.InputError, match=r"R1\[1\]: 'x' is not a finite number"):
        load(tmp_path, json.dumps(content | {"R1": [0, "x"]}), "m.json")
    wide = MACHINES.translate({code: code + 0xFEE0 for code in b"0123456789.-"})
    assert load(tmp_path, wide).to_dict() == load(tmp_path, MACHINES).to_dict()


def test_a_code_page_can_be_named(tmp_path):
    content = MACHINES.replace("worn", "изношен").encode("cp1251")
    assert "изношен" in load(tmp_path, content, encoding="cp1251").states
    for encoding, cause in (
        (None, "`encoding`"),
        ("utf-8", "line 6 is not text in utf-8"),
        ("klingon", "unknown"),
    ):
        with pytest.raises(jaxrb.InputError, match=cause):
            load(tmp_path, content, encoding=encoding)
