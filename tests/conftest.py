import contextlib
import gc
import os
import tempfile
from pathlib import Path

from hypothesis import HealthCheck, settings

# One cache of compiled programs for the workers and the commands they start, new for each run.
if "PYTEST_XDIST_WORKER" not in os.environ and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxrb-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
# The commands keep to the folder jaxrb within it. Here that is the cache itself, so that all can share it.
with contextlib.suppress(OSError):
    Path(os.environ["JAX_COMPILATION_CACHE_DIR"], "jaxrb").symlink_to(".")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(2**31)  # a size limit also makes JAX lock the cache
os.environ["JAX_NUM_CPU_DEVICES"] = "1"
os.environ["MPLBACKEND"] = "Agg"

# The rest only saves time. The workers already fill the cores, the commands that they start can share their
# byte code, and tracing makes millions of objects that are never garbage.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
gc.set_threshold(200_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
