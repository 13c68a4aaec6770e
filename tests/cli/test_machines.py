"""What containers, clusters, full disks and users' settings do to the command."""

import errno
import fcntl
import os
import signal
import socket
import stat
import subprocess
import sys

import matplotlib
import pytest

import jaxrb
from jaxrb.base.machine import usable_cores, usable_memory
from jaxrb.base.storage import keep_in_cache, locked, read_from_cache, replace_file
from jaxrb.cli import hosts
from tests.helpers import COMMAND, cli, finish, instance, launch

EXACT_SWEEP = "sweep three-state --policies lp-index --arms 5,10 --method exact"
V2 = "30 20 0:26 {} /sys/fs/cgroup rw - cgroup2 cgroup2 rw"
V1 = "31 20 0:27 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
V1 += "32 20 0:28 {0} /sys/fs/cgroup/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct"
MACHINES = {
    "a container": (V2.format("/"), "0::/", {"memory.max": 5000, "cpu.max": "250000 100000"}),
    "a step of a job": (
        V2.format("/"),
        "0::/slurm/job/step",
        {
            "slurm/job/memory.max": 5000,
            "slurm/job/step/memory.max": "max",
            "slurm/other/memory.max": 7,
            "slurm/cpu.max": "300000 100000",
            "slurm/job/step/cpu.max": "max 100000",
        },
    ),
    "version 1": (
        V1.format("/"),
        "5:memory:/job/step\n4:cpu,cpuacct:/batch\n0::/",
        {
            "memory/job/memory.limit_in_bytes": 5000,
            "memory/job/step/memory.limit_in_bytes": 2**63 - 4096,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/batch/cpu.cfs_quota_us": 150000,
            "cpu,cpuacct/batch/cpu.cfs_period_us": 50000,
        },
    ),
    "a container that sees only its own part of the tree": (
        V2.format("/docker/abc"),
        "0::/docker/abc/inner",
        {"inner/memory.max": 5000, "cpu.max": "300000 100000"},
    ),
}


@pytest.mark.parametrize("machine", MACHINES)
def test_the_limits_of_every_group_above_the_process_count(machine, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(48)), raising=False)
    assert (usable_cores(tmp_path), usable_memory(tmp_path) > 2**28) == (48, True)
    mounts, groups, limits = MACHINES[machine]
    files = {f"sys/fs/cgroup/{name}": value for name, value in limits.items()}
    for name, content in (files | {"proc/self/mountinfo": mounts, "proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert (usable_cores(tmp_path), usable_memory(tmp_path)) == (3, 5000)


@pytest.mark.slow
def test_a_moved_cache_keeps_its_cap_and_heals_after_a_write_that_was_cut_short(tmp_path):
    program = (
        "import jax, numpy; from jaxrb.cli.runtime import start_jax; start_jax()\n"
        "def twice(x): return 2 * x\n"
        "print(jax.jit(twice)(numpy.int32(21)), jax.config.jax_compilation_cache_max_size)"
    )
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    del environment["JAX_COMPILATION_CACHE_MAX_SIZE"]

    def run():
        ran = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
        assert (ran.stdout.split(), ran.stderr) == (["42", str(2**30)], "")

    older = tmp_path / "jaxrb/jit_older-0-cache"
    older.parent.mkdir()
    older.write_bytes(b"from a run with no cap, and so with no time of use")
    run()
    (entry,) = tmp_path.glob("jaxrb/jit_twice-*-cache")
    whole = entry.stat().st_size
    os.truncate(entry, whole // 4)
    entry.with_name(entry.name.replace("-cache", "-atime")).unlink()
    run()
    assert entry.stat().st_size > 0.9 * whole
    assert older.exists()


@pytest.mark.slow
def test_the_command_deletes_nothing_from_a_cache_that_other_programs_use(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_MAX_SIZE")
    theirs = {"jit_train-0-cache", *(f"trace-{number}.bin" for number in range(300))}
    for name in theirs:
        (tmp_path / name).touch()
    os.truncate(tmp_path / "jit_train-0-cache", 2**31)  # twice our cap, in a file that takes no room
    assert finish(launch("gap three-state --policy lp-index --arms 10 --seeds 8 --steps 12")).code == 0
    assert set(os.listdir(tmp_path)) == theirs | {"jaxrb"}
    assert any(tmp_path.glob("jaxrb/jit_advance_chunk-*-cache"))


def test_what_a_killed_writer_left_is_deleted_and_a_write_in_progress_is_not(tmp_path):
    old = [".list[1].csv.123.partial", ".trace-other.bin.45.partial", ".other.csv.123.partial"]
    for name in old:
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (0, 0))
    (tmp_path / ".list[1].csv.124.partial").touch()
    replace_file(tmp_path / "list[1].csv", b"")
    keep_in_cache(tmp_path / "trace-new.bin", b"", "trace-*.bin")
    left = {path.name for path in tmp_path.glob(".*")}
    assert left == {".list[1].csv.124.partial", ".other.csv.123.partial"}


def test_any_damage_to_a_file_in_the_cache_is_seen(tmp_path):
    path, data = tmp_path / "sddp-0.bin", bytes(range(100))
    keep_in_cache(path, data, "sddp-*")
    whole = path.read_bytes()
    assert read_from_cache(path) == data
    for at in range(len(whole)):
        path.write_bytes(whole[:at])
        assert read_from_cache(path) is None
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        assert read_from_cache(path) in (None, data)


@pytest.mark.parametrize("full_at", ["memory.json", "list.csv"])
def test_a_full_disk_changes_neither_the_list_nor_the_memory(full_at, tmp_path, monkeypatch):
    arms = tmp_path / "arms.csv"
    line = (
        f"act three-state {arms} --policy lp-index --memory {tmp_path}/memory.json --out {tmp_path}/list.csv"
    )
    arms.write_text("arm,state\na,0\nb,1\nc,2\n")
    assert cli(line).code == 0
    arms.write_text("arm,state\nd,0\ne,1\nf,2\n")
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    def sync(descriptor):
        if any(os.fstat(descriptor).st_ino == path.stat().st_ino for path in tmp_path.glob(f".{full_at}.*")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", sync)
    ran = cli(line)
    assert (ran.code, full_at in ran.err, "intact" in ran.err) == (1, True, True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_redirected_output_is_utf_8_whatever_the_code_page():
    def printed(line):
        environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
        ran = subprocess.run([*COMMAND, *line.split()], env=environment, capture_output=True)
        return ran.stdout.decode(), ran.stderr.decode()

    assert "α" in printed("check three-state")[0]
    assert "α√" in printed("check α√")[1]


@pytest.fixture
def listening():
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server


@pytest.mark.parametrize(
    "address", ["127.0.0.1", "127.0.0.1:", ":80", "127.0.0.1:x", "127.0.0.1:70000", "::1"]
)
def test_a_coordinator_needs_a_host_and_a_port(address, tmp_path):
    ran = cli(f"{EXACT_SWEEP} --processes 2 --process-id 1 --coordinator", address, "--out", tmp_path)
    assert (ran.code, "must be HOST:PORT" in ran.err) == (2, True)


def test_a_busy_port_is_named(listening, tmp_path):
    join = f"--processes 2 --process-id 0 --coordinator 127.0.0.1:{listening.getsockname()[1]}"
    ran = cli(f"{EXACT_SWEEP} {join} --out", tmp_path)
    assert (ran.code, os.strerror(errno.EADDRINUSE) in ran.err) == (2, True)


@pytest.mark.parametrize(
    ("host", "addresses", "expected"),
    [
        ("node", ["127.0.1.1"], "0.0.0.0"),
        ("node", ["127.0.1.1", "192.0.2.7"], "192.0.2.7"),
        ("node", ["192.0.2.7"], "node"),
        ("localhost", ["127.0.0.1", "::1"], "localhost"),
        ("127.0.0.1", ["127.0.0.1"], "127.0.0.1"),
    ],
)
def test_process_0_listens_where_the_others_can_reach_it(host, addresses, expected, monkeypatch, capsys):
    monkeypatch.setattr(
        socket, "getaddrinfo", lambda *_, **__: [(0, 0, 0, "", (one, 0)) for one in addresses]
    )
    assert hosts.where_to_listen(host) == expected
    assert ("every interface" in capsys.readouterr().err) == (expected == "0.0.0.0")


@pytest.mark.slow
def test_a_sweep_across_hosts_stops_on_sigterm_and_resumes(listening, tmp_path):
    join = f"--coordinator 127.0.0.1:{listening.getsockname()[1]} --processes 2"
    listening.close()
    sweep = "sweep three-state --policies lp-index --method exact --json --arms"
    sizes = ",".join(map(str, range(5, 150)))
    runs = [launch(f"{sweep} {sizes} {join} --process-id {host} --out", tmp_path) for host in (0, 1)]
    assert any("N = 6:" in line for line in runs[0].stderr)
    for run in runs:
        run.terminate()
    assert [finish(run).code for run in runs] == [-signal.SIGTERM] * 2
    resumed = cli(f"{sweep} 4,5,6 --out", tmp_path)
    assert [row["arms"] for row in resumed.json["rows"]][:3] == [4, 5, 6]
    assert ("N = 4:" in resumed.err, "N = 5:" in resumed.err) == (True, False)


@pytest.mark.slow
def test_plots_are_drawn_whatever_backend_and_latex_the_user_has_set(tmp_path):
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\n")
    environment = {"MATPLOTLIBRC": str(tmp_path), "MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    command = [sys.executable, "-m", "jaxrb", *EXACT_SWEEP.split(), "--out", tmp_path / "out"]
    ran = subprocess.run(command, env=os.environ | environment | {"PATH": ""}, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    assert len([*(tmp_path / "out").glob("*.png")]) == 2


def test_figures_from_python_need_no_latex(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with matplotlib.rc_context({"text.usetex": True}):
        swept = jaxrb.sweep(instance("three-state"), ["lp-index"], [5, 10], method="exact")
        for ax in (swept.plot(), jaxrb.compare(instance("three-state"), ["optimal"], 5).plot()):
            ax.figure.savefig(tmp_path / "figure.png")
            assert not ax.title.get_usetex()
        assert matplotlib.rcParams["text.usetex"]


def test_a_folder_is_synced_once_its_file_has_its_name(tmp_path, monkeypatch):
    synced, folder = [], tmp_path / "new"

    def note(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            synced.append(sorted(name for name in os.listdir(descriptor) if name != ".lock"))

    monkeypatch.setattr(os, "fsync", note)
    with locked(folder / ".lock", 0, "busy"):
        replace_file(folder / "kept", b"1")
    assert synced == [["new"], ["kept"]]


def refusing(code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    return flock


@pytest.mark.filterwarnings("ignore:flock")
def test_a_file_system_without_locks_is_neither_busy_nor_unguarded(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", refusing(errno.ENOSYS))
    with locked(tmp_path / "lock", 0, "busy"), pytest.raises(jaxrb.InputError, match="busy"):
        locked(tmp_path / "lock", 0, "busy").__enter__()
    monkeypatch.setattr(fcntl, "flock", refusing(errno.ENOLCK))
    with pytest.raises(jaxrb.InputError, match="cannot lock files"):
        locked(tmp_path / "other", 0, "busy").__enter__()


@pytest.mark.parametrize("line", ["sweep coin --policies id --arms 10", "sweep coin --out x --arms 10"])
def test_a_missing_option_is_refused(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ran = cli(line)
    assert (ran.code, "Missing option" in ran.err, os.listdir()) == (2, True, [])
