"""`jaxrb examples`."""

from tests.helpers import EXAMPLES, cli


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_examples_are_written_and_may_be_written_again(tmp_path):
    for _ in range(2):
        assert len(cli("examples --json", tmp_path / "new/folder").json["files"]) == 7
    assert contents(tmp_path / "new/folder") == contents(EXAMPLES)


def test_nothing_is_written_if_a_users_file_is_in_the_way(tmp_path):
    (tmp_path / "today.csv").write_text("mine")
    for target, cause in (
        (tmp_path, "today.csv: this exists already"),
        (tmp_path / "today.csv", "is a file"),
    ):
        ran = cli("examples", target)
        assert (ran.code, cause in ran.err, contents(tmp_path)) == (2, True, {"today.csv": b"mine"})
