"""Data frames and Parquet files, whose columns have types that a CSV file's lack."""

import gzip
from decimal import Decimal

import numpy as np
import pandas
import polars
import pyarrow
import pytest
from pyarrow import csv, parquet

import jaxrb
from jaxrb.io import columns
from jaxrb.io.instances import write_instance
from jaxrb.model.fingerprint import fingerprint
from tests.helpers import cli

RNG = np.random.default_rng(0)
LOG = {
    "arm": [f"é{number // 10}" for number in range(200)],
    "time": [number % 10 for number in range(200)],
    "state": RNG.choice([0.1, 0.7, 1.125], 200).tolist(),
    "action": RNG.choice(["rest", "call"], 200).tolist(),
    "reward": RNG.choice([0.3, 1.125, 2.0], 200).tolist(),
}
TABLE = pyarrow.table(LOG)


def fitted(log, **options):
    result = jaxrb.fit(log, alpha=0.2, **options)
    return result.states, result.actions, fingerprint(result.bandit)


def with_types(**types):
    def column(name):
        kind = types.get(name)
        is_decimal = kind is not None and pyarrow.types.is_decimal(kind)
        return pyarrow.array([Decimal(str(value)) for value in LOG[name]] if is_decimal else LOG[name], kind)

    return pyarrow.table({name: column(name) for name in LOG})


DECIMAL = pyarrow.decimal128(9, 3)
TABLES = {
    "float32": with_types(state=pyarrow.float32(), reward=pyarrow.float32()),
    "decimals": with_types(state=DECIMAL, reward=DECIMAL, time=DECIMAL),
    "binary": with_types(arm=pyarrow.binary(), action=pyarrow.binary()),
    "views": with_types(arm=pyarrow.string_view(), action=pyarrow.binary_view()),
    "a repeated heading": TABLE.append_column("note", TABLE["arm"]).append_column("note", TABLE["time"]),
}


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("options", [{}, {"bins": [0, 0.7, 1, 2]}])
def test_every_type_of_column_gives_the_model_of_plain_values(kind, options, tmp_path):
    table = TABLES[kind]
    logs = [table]
    if kind != "views":  # the oldest Arrow that we accept cannot convert those
        parquet.write_table(table, tmp_path / "log.parquet", row_group_size=70)
        logs += [tmp_path / "log.parquet", table.to_pandas()]
    if kind != "a repeated heading":
        logs.append(polars.from_arrow(table))
    assert {fitted(log, **options) for log in logs} == {fitted(LOG, **options)}


def test_binary_that_is_not_text_is_refused():
    with pytest.raises(jaxrb.InputError, match="not text in UTF-8"):
        fitted(LOG | {"arm": [b"\xff"] * 200})


@pytest.mark.parametrize("drop", [True, False])
def test_the_index_of_a_pandas_frame_is_read_as_columns(drop):
    assert fitted(pandas.DataFrame(LOG).set_index(["arm", "time"], drop=drop)) == fitted(LOG)


def test_a_float32_reading_at_an_edge_is_in_the_bin_above_it(tmp_path):
    edges = np.float32([0, 0.7, 1, 2])
    single = LOG | {"state": np.float32(LOG["state"])}
    assert fitted(single, bins=edges) == fitted(LOG, bins=[0, 0.7, 1, 2])
    bandit = jaxrb.fit(single, alpha=0.2, bins=edges).bandit
    write_instance(tmp_path / "model.json", bandit)
    readings = np.float32([0.7, 0.1])

    def index_of(states):
        return jaxrb.Controller(bandit, "lp-index").act(states, budget=1, explain=True).index.tolist()

    expected = index_of(["[0.7, 1)", "[0, 0.7)"])
    assert index_of(readings) == index_of([*readings]) == expected != index_of([0.69, 0.1])
    parquet.write_table(pyarrow.table({"arm": ["a", "b"], "state": readings}), tmp_path / "arms.parquet")
    line = f"act {tmp_path}/model.json {tmp_path}/arms.parquet --policy lp-index --budget 1 --explain --json"
    assert cli(line).json["index"] == pytest.approx(expected)


@pytest.mark.parametrize("is_repeated", [True, False])
@pytest.mark.parametrize("ignore", [None, "note"])
def test_a_long_text_column_of_a_parquet_file_is_never_written_out(
    is_repeated, ignore, tmp_path, monkeypatch
):
    note = "x" * 400_000
    notes = [note if is_repeated else f"{row}{note}" for row in range(200)]
    parquet.write_table(TABLE.append_column("note", [notes]), tmp_path / "log.parquet", compression="zstd")
    sizes, read = [], parquet.ParquetFile.read
    monkeypatch.setattr(
        parquet.ParquetFile, "read", lambda *given: sizes.append((table := read(*given)).nbytes) or table
    )
    assert fitted(tmp_path / "log.parquet", ignore=ignore) == fitted(LOG)
    assert 0 < max(sizes) < (10_000 if ignore else 1_000_000)


def test_text_that_is_stored_as_differences_is_read(tmp_path):
    encodings = {"arm": "DELTA_BYTE_ARRAY", "action": "DELTA_LENGTH_BYTE_ARRAY"}
    parquet.write_table(TABLE, tmp_path / "log.parquet", use_dictionary=False, column_encoding=encodings)
    assert fitted(tmp_path / "log.parquet") == fitted(LOG)


def test_too_many_rows_are_refused_before_they_are_parsed(tmp_path, monkeypatch):
    (tmp_path / "log.csv.gz").write_bytes(gzip.compress(b"state,action,next_state\n" + b"0,1,0\n" * 10**6, 1))
    monkeypatch.setattr(columns, "MAX_ROWS", 10**6 - 1)
    monkeypatch.setattr(csv, "read_csv", None)
    with pytest.raises(jaxrb.InputError, match="more than the limit of 999,999 rows"):
        jaxrb.fit(tmp_path / "log.csv.gz", alpha=0.2)


def test_too_many_arms_are_refused_at_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxrb.control.observations.MAX_TRACKED_ARMS", 2)
    (tmp_path / "arms.csv").write_text("arm,state\na,0\nb,1\nc,2\nd,\n")
    assert "more than the limit of 2 rows" in cli(f"act three-state {tmp_path}/arms.csv").err
