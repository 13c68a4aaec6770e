import json
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxrb
from tests.helpers import EXAMPLES, instance

CLEAN = (EXAMPLES / "machines.csv").read_text().replace("worn", "usé")
THREE = instance("three-state")
SEPARATE = {key: getattr(THREE, key) for key in ("P0", "P1", "R0", "R1")}
P, R = np.stack([THREE.P0, THREE.P1]), np.stack([THREE.R0, THREE.R1])


def load_text(tmp_path, content, name="m.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return jaxrb.load(tmp_path / name, alpha=0.25)


def test_csv_gives_the_written_model(tmp_path):
    bandit = load_text(tmp_path, CLEAN)
    assert bandit.states == ("new", "used", "usé", "broken")
    np.testing.assert_allclose(bandit.P0[1], [0, 0.7, 0.25, 0.05])
    np.testing.assert_allclose(bandit.R0, [10, 0.95 * 8 + 0.05 * 2, 0.6 * 5 + 0.4 * 1, 0])
    np.testing.assert_array_equal(bandit.R1, [4, 4, 2, -3])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("state,action,next_state,probability", "State,ACTION,Next State,Probability"),
        "Machines, plant 2\n\n" + CLEAN.replace("\n", "\n,,,,\n\n"),
        re.sub(r"(\d)\.(\d\d)", lambda match: f"{int(match[1] + match[2])}%", CLEAN),
        CLEAN.replace("rest", "Passive").replace("pull", "1.0"),
        CLEAN.replace("-3", "−3"),
        CLEAN.replace("-3", "(3)"),
        CLEAN.replace(",usé,", ",use\u0301,"),
        "\n".join(f"note,{line}" for line in CLEAN.splitlines()),
        CLEAN.replace("\n", ',"seen, twice;\nsee ""notes"""\n').replace(
            '"seen, twice;\nsee ""notes"""', "note", 1
        ),
        CLEAN.replace(",", ";").replace("\n", ';"a, b\r\nc, d"\r\n'),
    ],
    ids=range(20),
)
def test_csv_as_people_save_it_gives_the_same_model(tmp_path, content):
    assert load_text(tmp_path, content).to_dict() == load_text(tmp_path, CLEAN).to_dict()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("new,rest,used,0.20", "new,rest,used,0.10", r"'new' under rest \(from line 2\) sums to 0.9"),
        ("new,rest,new,0.80,10\nnew,rest,used,0.20,10\n", "", r"'new' under rest \(it has no rows\)"),
        ("new,rest,used", "new,rest,new", "line 3 repeats the transition of line 2"),
        ("new,rest,used", "new,rest,usde", "line 3: the next_state 'usde'"),
        ("new,pull", "new,fix", "line 4: the action 'fix'"),
        ("0.80,10", "nan,10", "line 2, probability: 'nan'"),
        ("0.80,10", "-0.80,10", "line 2: the probability -0.80 is negative"),
        ("0.80,10", "0.80,", "line 2: the column 'reward' is empty"),
        ("0.80,10", "0,80,10", "line 2 has 6 cells"),
        ("0.80,10", '0.80,"1,5"', "line 2, reward: .* decimal point"),
        ("new,rest,new", '"new,rest,new', "line 2: a quote"),
        ("probability", "chance", "line 1: the header has no column 'probability'"),
        (CLEAN, "", "empty"),
        (CLEAN, "\0\1\2\0\0\0" * 9, "not text"),
    ],
    ids=range(14),
)
def test_bad_csv_names_the_file_the_place_and_the_cause(tmp_path, old, new, cause):
    with pytest.raises(jaxrb.InputError, match=f"m.csv: .*{cause}"):
        load_text(tmp_path, CLEAN.replace(old, new, 1))


@pytest.mark.parametrize(
    "content",
    [CLEAN.replace("usé", "изношен").encode("cp1251"), CLEAN.encode() + b"\xff"],
    ids=["cp1251", "mixed"],
)
def test_other_encodings_are_refused_not_misread(tmp_path, content):
    with pytest.raises(jaxrb.InputError, match=r"line 6: .* save it as UTF-8"):
        load_text(tmp_path, content)


def test_thousands_follow_the_files_decimal_mark_or_are_refused(tmp_path):
    head = "state;action;next_state;probability;reward\n"
    assert load_text(tmp_path, head + "a;0;a;1,0;1.234\na;1;a;1;1.234,5").R0[0] == 1234
    assert load_text(tmp_path, head + "a;0;a;1.0;1,234\na;1;a;1;1.234").R1[0] == 1.234
    with pytest.raises(jaxrb.InputError, match="decimal or thousands"):
        load_text(tmp_path, head + "a;0;a;1;1,234\na;1;a;1;0")


@pytest.mark.parametrize(
    "save", [lambda path, fields: np.savez(path, **fields), scipy.io.savemat], ids=["npz", "mat"]
)
@pytest.mark.parametrize(
    "arrays", [SEPARATE, {"P": P, "R": R}, {"P": P.swapaxes(0, 1), "R": R.T}, {"P": P, "R": R.T}]
)
def test_array_files_in_every_layout(tmp_path, save, arrays):
    path = tmp_path / ("m.mat" if save is scipy.io.savemat else "m.npz")
    save(path, arrays | {"alpha": 0.4, "states": ["a", "bb", "c"], "name": "mine"})
    bandit = jaxrb.load(path)
    assert (bandit.alpha, bandit.states, bandit.name) == (0.4, ("a", "bb", "c"), "mine")
    for key, expected in SEPARATE.items():
        np.testing.assert_allclose(getattr(bandit, key), expected, rtol=1e-15)


def test_matlab_cells_sparse_matrices_and_one_state(tmp_path):
    labels = np.array(["a", "bb", "c"], object)
    scipy.io.savemat(
        tmp_path / "m.mat", SEPARATE | {"P0": scipy.sparse.csc_array(THREE.P0), "states": labels}
    )
    assert jaxrb.load(tmp_path / "m.mat", alpha=0.4).states == ("a", "bb", "c")
    scipy.io.savemat(tmp_path / "one.mat", {"P0": 1, "P1": 1, "R0": 2, "R1": 3, "alpha": 0.5})
    assert jaxrb.check(jaxrb.load(tmp_path / "one.mat")).bound == 2.5


def test_two_states_need_their_layout_named(tmp_path):
    stacked = np.array([[[0.1, 0.9], [0.2, 0.8]], [[0.3, 0.7], [0.4, 0.6]]])
    np.savez(tmp_path / "m.npz", P=stacked, R=[[1, 2], [3, 4]], alpha=0.5)
    with pytest.raises(jaxrb.InputError, match=r"ambiguous.*layout='state-first'"):
        jaxrb.load(tmp_path / "m.npz")
    by_state = jaxrb.load(tmp_path / "m.npz", layout="state-first")
    with pytest.warns(jaxrb.InputWarning, match="another reading"):
        by_action = jaxrb.load(tmp_path / "m.npz", layout="action-first")
    assert (by_state.P1[0, 0], by_state.R1[0], by_action.P1[0, 0], by_action.R1[0]) == (0.2, 2, 0.3, 3)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.savez(tmp_path / "m.npz", **SEPARATE | {"R0": np.array([Trap()], object)})
    with pytest.raises(jaxrb.InputError, match="R0 holds pickled"):
        jaxrb.load(tmp_path / "m.npz", alpha=0.4)
    assert not (tmp_path / "sprung").exists()


def test_sizes_past_the_limits_are_refused(tmp_path):
    np.savez_compressed(tmp_path / "wide.npz", P0=np.zeros((9000, 9000), bool))
    with (tmp_path / "long.csv").open("wb") as file:
        file.truncate(65 * 2**20)
    for source, cause in [
        (tmp_path / "wide.npz", "67,108,864 entries"),
        (tmp_path / "long.csv", "64 MB"),
        ("random-1001-0", "1,000"),
    ]:
        with pytest.raises(jaxrb.InputError, match=cause):
            jaxrb.load(source, alpha=0.4)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("m.json", '{"P0": [[1]],\n oops}', "line 2, column 2"),
        ("m.json", "[1]", "one object"),
        ("m.json", '{"P0": [[1]], "P0": [[1]]}', "twice"),
        ("m.json", '{"P0": [[1]]}', "P1 is missing"),
        ("m.json", json.dumps(THREE.to_dict() | {"format_version": 6}), "upgrade jaxrb"),
        ("m.json", "[" * 10**5, "nested too deeply"),
        ("m.npz", "text", "not a readable .npz"),
        ("m.mat", "text" * 50, "not a readable .mat"),
    ],
    ids=range(8),
)
def test_damaged_files(tmp_path, name, content, cause):
    with pytest.raises(jaxrb.InputError, match=f"{name}: .*{cause}"):
        load_text(tmp_path, content, name)


def test_a_file_without_alpha_asks_for_it():
    with pytest.raises(jaxrb.InputError, match="with `alpha`"):
        jaxrb.load(EXAMPLES / "machines.csv")
