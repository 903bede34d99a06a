import gc
import os
from pathlib import Path

import hypothesis
import jax
import pytest

from ipsjax._runtime.compiling import compile_quickly

# The tests are small, and spend their time compiling.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
compile_quickly()
# Tracing makes many objects that live on, and looking through them takes a tenth of the time.
gc.set_threshold(100_000)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile(
    "quick", max_examples=10, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def _compilation_cache(tmp_path_factory):
    """One for this test run, shared with the commands that it starts."""
    folder = tmp_path_factory.getbasetemp()
    folder = str((folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "compiled")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="session")
def recordings():
    if not os.environ.get("IPSJAX_TEST_DATA"):
        pytest.skip("IPSJAX_TEST_DATA is not set")
    return Path(os.environ["IPSJAX_TEST_DATA"])


@pytest.fixture
def compilations():
    """A list that grows each time JAX lowers a function."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
