"""Threads, forks, interrupts, imports and the kernels' cache, each in a Python of its own."""

import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SOLVING = """
import hashlib, os, mdp_envs, planners
from benchmarks import families

models = [mdp_envs.MDP(*each) for each in (families.garnet(20_000, 4, 10), families.tandem(150))]

def digest(mdp):
    found = planners.solve(mdp, gamma=0.995)
    parts = found.values.tobytes(), found.policy.tobytes(), found.error_bound.hex().encode()
    return hashlib.sha256(b"".join(parts)).hexdigest()
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def start(*parts, **variables):
    code = "\n".join(map(textwrap.dedent, parts))
    options = {"cwd": ROOT, "text": True, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", code], env=os.environ | variables, **options)


def output(process):
    try:
        printed, complaints = process.communicate(timeout=200)
    finally:
        process.kill()
    assert process.returncode == 0, complaints
    return printed.splitlines()


@posix
def test_the_same_bits_at_any_thread_count_from_several_threads_and_after_a_fork():
    (alone,) = output(start(SOLVING, "print(*map(digest, models))", NUMBA_NUM_THREADS="1"))
    crowded = """
        from concurrent.futures import ThreadPoolExecutor
        with ThreadPoolExecutor(4) as pool:
            digests = list(pool.map(digest, models * 2))
        print(*digests[:2]), print(*digests[2:], flush=True)
        if not os.fork():
            print(*map(digest, models), flush=True)
            os._exit(0)
        os.wait()
    """
    threads = {"NUMBA_NUM_THREADS": "3", "OPENBLAS_NUM_THREADS": "2"}
    assert output(start(SOLVING, crowded, **threads)) == [alone] * 3


@posix
def test_ctrl_c_stops_a_solve_and_the_next_one_works():
    endless = """
        import signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        before = digest(models[0])
        try:
            print("started", flush=True)
            planners.value_iteration(models[0], gamma=1 - 1e-7, max_iterations=10**9)
        except KeyboardInterrupt:
            print(digest(models[0]) == before)
    """
    process = start(SOLVING, endless)
    assert process.stdout.readline() == "started\n"
    with pytest.raises(subprocess.TimeoutExpired):
        process.wait(0.3)
    process.send_signal(signal.SIGINT)
    assert output(process) == ["True"]


def test_small_models_load_no_compiler_and_no_extra():
    code = """
        import sys, planners
        from planners.cli import main
        planners.compare("Queue-v0", planners.solve("Queue-v0", average=True), gamma=0.99)
        sys.argv = ["mdp-envs", "solve", "RiverSwim-v0", "FrozenLake-v1"]
        try:
            main()
        except SystemExit as end:
            assert not end.code
        print({"numba", "torch", "matplotlib", "stable_baselines3"} & set(sys.modules))
    """
    assert output(start(code))[-1] == "set()"


def test_a_medium_model_loads_no_compiler_and_gives_the_same_bits_once_one_is_loaded():
    code = """
        import sys
        medium = mdp_envs.MDP(*families.tandem(100))
        def bits():
            found = planners.solve(medium, gamma=0.99, tol=1e-6)
            return found.q.tobytes(), planners.solve(medium, horizon=20).values.tobytes()
        before = bits()
        print("numba" in sys.modules)
        digest(models[0])
        print("numba" in sys.modules, bits() == before)
    """
    assert output(start(SOLVING, code)) == ["False", "True True"]


def test_the_kernels_run_without_the_compiler():
    code = """
        import numpy as np, mdp_envs, planners
        from benchmarks import families as f
        from mdp_envs.mdp import screening
        from planners.bellman import backends
        screening._FEWEST_COMPILED = backends._MOST_NUMPY_STATES = 0
        for P, r in (
            f.garnet(160, 20, 3), f.queue(160), f.machine(160), f.maze(13), f.shuffled(f.tandem(13))
        ):
            mdp = mdp_envs.MDP(P, r)
            values = planners.solve(mdp, gamma=0.99, tol=1e-7).values
            print(abs((r + 0.99 * (P @ values).reshape(r.shape)).max(1) - values).max() < 2e-9)
        for objective in ({"average": True}, {"horizon": 3}):
            print(planners.solve(mdp, **objective).error_bound < 1e-9)
        print(planners.solve(mdp_envs.MDP(*f.lake(8, 0.1)), gamma=1).error_bound < 1e-9)
        print(round(planners.occupancy(mdp, np.zeros(169, int), gamma=0.5).sum(), 6) in (1, 2))
    """
    variables = {"NUMBA_DISABLE_JIT": "1", "MDP_ENVS_COMPILE": "1", "PYTHONWARNINGS": "error"}
    assert output(start(code, **variables)) == ["True"] * 9


KERNEL = """
    import numpy as np
    from planners.linalg.krylov import _dots
    print(_dots(np.arange(3.0), np.ones(3)), sum(_dots.stats.cache_hits.values()))
"""


def test_a_kernel_compiles_once(tmp_path):
    runs = [output(start(KERNEL, NUMBA_CACHE_DIR=str(tmp_path))) for _ in range(2)]
    assert runs == [["(3.0, 5.0) 0"], ["(3.0, 5.0) 1"]]


def test_a_kernel_runs_where_no_folder_can_be_written():
    # Permissions do not bind root, so the refusal is made where Numba asks for it.
    read_only = """
        import tempfile
        def refuse(*_, **__):
            raise PermissionError("read-only")
        tempfile.TemporaryFile = refuse
    """
    assert output(start(read_only, KERNEL)) == ["(3.0, 5.0) 0"]
