"""Programs that are kept: when they are reused, when they must not be, and that they differentiate as `jit` does.

`forget` empties the memory, so a call after it is that of a new process. Most tests keep a tiny function.
"""

import logging
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.scipy.special import logsumexp, xlogy
from numpy.testing import assert_allclose, assert_array_equal

import didiff as dd
from didiff._numerics.errors import raise_if
from didiff._problem.traced import Traced, trace
from didiff._programs import effort, folder, kept, key, notice, runner
from didiff._programs.kept import Kept
from didiff._programs.program import Arguments
from didiff._solve import Task
from tests.helpers import python


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DIDIFF_CACHE", str(tmp_path / "programs"))
    return tmp_path / "programs"


@pytest.fixture
def compiled(monkeypatch):
    """The compiler's options for each program that has been compiled."""
    options, compile = [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda self, one: options.append(one) or compile(self, one))
    return options


def forget():
    """All that `jax.clear_caches` does to kept programs. That would also cost the other tests their compilations."""
    kept._shared_call.cache_clear()


# It is one of the package's own functions, and so is found by a description of its arguments, as a solve is.
_apply = Kept(Traced.__call__)


def apply(function, x):
    return _apply(trace(function, x), x)


def afresh(function, x):
    forget()
    return apply(function, x)


def factor(matrix):
    return jnp.linalg.cholesky(matrix).sum()


def test_a_new_process_neither_traces_nor_compiles(compiled, caplog):
    def gradient(scale):
        return jax.grad(afresh, 1)(factor, scale * np.eye(2))

    assert_allclose(np.diag(gradient(4.0)), 1 / 4)
    assert len(compiled) == 2
    with caplog.at_level(logging.INFO, "didiff"):
        assert_allclose(np.diag(gradient(9.0)), 1 / 6)
    assert len(compiled) == 2
    assert "Compiling" not in caplog.text


def with_slope(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return function


def repeated(times):
    return lambda x: jax.lax.fori_loop(0, times, lambda _, y: 2 * y, x)


def test_a_change_to_a_function_or_its_constants_gives_the_new_answer():
    x, table = np.ones(2), np.array([1.0, 2.0])
    for scale in (2.0, 3.0):
        assert_array_equal(afresh(lambda x, scale=scale: scale * x, x), scale)
        assert_array_equal(afresh(lambda x, scale=scale: scale + x, x), scale + 1)
        assert_array_equal(jax.jacfwd(afresh, 1)(with_slope(scale), x), scale * np.eye(2))
        assert_array_equal(afresh(repeated(int(scale)), x), 2**scale)
        table[:] = scale * table
        assert_array_equal(afresh(lambda x: table * x, x), table)
        assert_array_equal(afresh(jax.jit(lambda x: table.copy() * x), x), table)


def test_a_class_or_primitive_of_the_user_is_not_taken_by_its_name(compiled):
    def primitive(scale):
        scaled = Primitive("scaled")
        scaled.def_abstract_eval(lambda x: x)
        mlir.register_lowering(scaled, mlir.lower_fun(lambda x: scale * x, multiple_results=False))
        return scaled.bind

    def module(scale):
        return type("Scaled", (eqx.Module,), {"__call__": lambda _, x: scale * x, "__module__": __name__})()

    x = np.ones(2)
    for scale in (2.0, 3.0, 2.0):
        assert_array_equal(afresh(primitive(scale), x), scale)
        assert_array_equal(Kept(lambda function, x: function(x) + 1)(module(scale), x), scale + 1)
    assert len(compiled) == 4  # The last two were found by their lowered text.


def test_the_lowered_text_shows_which_input_is_used_and_all_of_a_constant():
    a, b = np.zeros(1), np.ones(1)
    assert [Kept(lambda a, b: a + 1)(a, b), Kept(lambda a, b: b + 1)(a, b)] == [1, 2]
    for middle in (1.0, 2.0):
        table = np.insert(np.arange(10_000.0), 5000, middle)
        assert Kept(lambda b, table=table: table * b)(b)[5000] == middle


def test_a_change_of_precision_or_source_compiles_again(compiled, monkeypatch):
    def third():
        return afresh(lambda x: x / 3.0, np.ones(1, np.int32).astype(jax.dtypes.canonicalize_dtype(int)))

    assert third().dtype == np.float64
    with jax.enable_x64(False):
        assert third().dtype == np.float32
    with jax.default_matmul_precision("bfloat16"):
        third()
    third()
    assert len(compiled) == 3
    monkeypatch.setattr(key, "_source", lambda: "another release")
    monkeypatch.setattr(key, "_IMPORTED_SOURCE", "another release")
    third()
    assert len(compiled) == 4


def test_nothing_is_kept_once_the_source_has_changed_under_a_process(cache, tmp_path, monkeypatch):
    source = tmp_path / "package" / "inner" / "module.py"
    source.parent.mkdir(parents=True)
    source.write_text("STEPS = 1")
    monkeypatch.setattr(key, "_PACKAGE", tmp_path / "package")
    monkeypatch.setattr(key, "_IMPORTED_SOURCE", key._source())
    source.write_text("STEPS = 2")
    assert afresh(factor, np.eye(2)) == 2
    assert not cache.exists()


def name_of(objective=lambda x, p: jnp.sum((x - p) ** 2), rows=(0, 1), solver=None, mode="reverse", **options):
    blocks = dd.ConvexBlocks(
        objective, jnp.ones(3), jnp.ones((2, 3)), coupling_eq=lambda x, p: x[0], eq_rows=np.c_[list(rows)], **options
    )
    task = Task.checked(dd.Problem(blocks, eq_rhs=jnp.ones(2)), solver, mode=mode)
    return key.of_description(Arguments.split((task,), {})[0], (), ())


def test_every_static_part_of_a_solve_is_in_its_name():
    names = [
        name_of(),
        name_of(lambda x, p: jnp.sum((x - p) ** 4)),
        name_of(lambda x, p: logsumexp(x) + jnp.sum(xlogy(x, x) + jax.nn.softplus(x)) + jnp.linalg.norm(x) + x @ p),
        name_of(lambda x, p: jnp.cumsum(x)[np.array([0, 2])] @ p[:2]),
        name_of(lambda x, p: x @ x + 2 * jnp.abs(x - p).sum()),
        name_of(lambda x, p: x @ x + 3 * jnp.abs(x - p).sum()),
        name_of(rows=(1, 0)),
        name_of(lower=0.0),
        name_of(shared=np.array([False, False, True])),
        name_of(ineq=lambda x, p: dd.cones.Power(x[0], x[1], x[2], 0.3)),
        name_of(ineq=lambda x, p: dd.cones.Power(x[0], x[1], x[2], 0.4)),
        name_of(solver=dd.InteriorPoint(max_steps=3)),
        name_of(solver=dd.InteriorPoint(coupling=dd.Dense())),
        name_of(solver=dd.Newton()),
        name_of(mode="forward"),
    ]
    assert None not in names
    assert len(set(names)) == len(names)
    assert name_of() == names[0]


@pytest.mark.parametrize("damage", [lambda data: data[:-10], lambda data: data[:-1] + b"?", lambda data: b""])
def test_a_damaged_program_is_compiled_again(cache, compiled, damage):
    afresh(factor, np.eye(2))
    (file,) = cache.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [afresh(factor, np.eye(2)), afresh(factor, np.eye(2))] == [2, 2]
    assert len(compiled) == 2


def test_a_program_under_the_name_of_another_is_not_run(cache):
    afresh(jnp.sin, np.zeros(1))
    (sine,) = cache.iterdir()
    afresh(jnp.cos, np.zeros(1))
    (cosine,) = set(cache.iterdir()) - {sine}
    sine.replace(cosine)
    assert afresh(jnp.cos, np.zeros(1)) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs the permissions of POSIX")
@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_what_others_can_write_to_is_not_run(cache, compiled, mode):
    afresh(factor, np.eye(2))
    (file,) = cache.iterdir()
    file.chmod(mode)
    assert afresh(factor, np.eye(2)) == 2
    cache.chmod(mode)
    assert afresh(factor, np.eye(2)) == 2
    assert afresh(factor, np.eye(3)) == 3
    assert len(compiled) == 4
    assert list(cache.iterdir()) == [file]


def test_a_disk_that_takes_nothing_costs_only_time(cache, tmp_path, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        assert afresh(factor, np.eye(2)) == 2
    assert not list(cache.iterdir())
    (tmp_path / "file").touch()
    monkeypatch.setenv("DIDIFF_CACHE", str(tmp_path / "file" / "programs"))
    assert afresh(factor, np.eye(2)) == 2


def test_the_longest_unused_programs_make_room(cache, monkeypatch):
    first, second, third = (folder.Entry(letter * 64, 1, 0) for letter in "abc")
    monkeypatch.setattr(folder, "MOST_BYTES", 2500)
    for age, entry in enumerate([first, second]):
        folder.write(cache, entry, bytes(1000))
        os.utime(cache / entry.file, (age, age))
    (cache / "my.program").write_bytes(bytes(5000))
    folder.read(cache, first)
    folder.write(cache, third, bytes(1000))
    assert {path.name for path in cache.iterdir()} == {first.file, third.file, "my.program"}


def test_a_reader_never_sees_half_of_what_others_write(cache):
    entry = folder.Entry("a" * 64, 1, 0)

    def write_and_read(number):
        folder.write(cache, entry, bytes([number]) * 100_000)
        return folder.read(cache, entry)

    with ThreadPoolExecutor(4) as pool:
        assert all(content == content[:1] * 100_000 for content in pool.map(write_and_read, range(40)))
    assert [path.name for path in cache.iterdir()] == [entry.file]


@pytest.mark.skipif(sys.platform == "win32", reason="has another default")
def test_the_default_folder_and_turning_it_off(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DIDIFF_CACHE", "")
    assert afresh(factor, np.eye(2)) == 2
    assert not list(tmp_path.iterdir())
    monkeypatch.delenv("DIDIFF_CACHE")
    afresh(factor, np.eye(2))
    assert len(list(tmp_path.glob("didiff/*.program"))) == 1


def test_a_program_is_kept_whole_beside_a_cache_of_jax(tmp_path, compiled, monkeypatch):
    settings = {"jax_compilation_cache_dir": str(tmp_path / "jax"), "jax_persistent_cache_min_compile_time_secs": 0}
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
        for place in ("first", "second", "second"):  # JAX's cache could have served the second
            monkeypatch.setenv("DIDIFF_CACHE", str(tmp_path / place))
            assert afresh(factor, np.eye(2)) == 2
        assert len(compiled) == 2
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()


@jax.custom_vjp
def sine(x):
    return jnp.sin(x)


sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, cotangent: (jnp.cos(x) * cotangent,))


class Waves(NamedTuple):
    height: jax.Array
    rising: jax.Array


def waves(x, weights):
    return Waves(sine(weights * x).sum() * x, x > 0)


def loss(function):
    return lambda x, weights: jnp.sum(function(x, weights).height ** 2)


def over_rows(function):
    return jax.vmap(function, (0, None))


def transposed_pullback(function):
    def push(x, weights):
        height, pull_back = jax.vjp(lambda x: function(x, weights).height, x)
        return jax.linear_transpose(pull_back, height)((x,))

    return push


def pullback_under_jit(function):
    return lambda x, weights: jax.jit(jax.vjp(loss(function), x, weights)[1])(1.0)


TRANSFORMATIONS = {
    "grad of vmap": lambda f: jax.grad(loss(over_rows(f)), (0, 1)),
    "vmap of grad": lambda f: over_rows(jax.grad(loss(f), (0, 1))),
    "grad of two vmaps": lambda f: jax.grad(loss(jax.vmap(over_rows(f), (None, 0), 1)), (0, 1)),
    "vmap over columns": lambda f: lambda x, weights: jax.vmap(f, (None, 1))(x, weights),
    "hessian": lambda f: jax.hessian(loss(over_rows(f)), (0, 1)),
    "jacrev twice": lambda f: jax.jacrev(jax.jacrev(loss(f)), 1),
    "transposed pullback": transposed_pullback,
    "pullback under jit": pullback_under_jit,
    "jit of grad": lambda f: jax.jit(jax.grad(loss(f))),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_transformations_agree_with_those_of_the_plain_function(name):
    x, weights = np.arange(6.0).reshape(3, 2) / 7, np.array([[0.3, 0.8], [-1.0, 0.5]])
    weights = weights if name in ("grad of two vmaps", "vmap over columns") else weights[0]
    with jax.numpy_rank_promotion("allow"):
        found, expected = (TRANSFORMATIONS[name](function)(x, weights) for function in (Kept(waves), waves))
    jax.tree.map(lambda one, other: assert_allclose(one, other, rtol=1e-12), found, expected)


def test_a_batch_of_another_size_compiles_nothing_and_shows_no_padding(compiled):
    def total(apply, weights, rows):
        return jnp.sum(jax.vmap(lambda x: apply(lambda x: jnp.log(weights @ x), x))(rows))

    weights, rows = jnp.array([1.0, 2.0]), np.random.default_rng(0).uniform(1, 2, (19, 2))
    for size in (8, 3, 19, 1):
        found = jax.value_and_grad(total, (1, 2))(afresh, weights, rows[:size])
        sums = rows[:size] @ np.array([1.0, 2.0])
        expected = np.log(sums).sum(), (rows[:size].T @ (1 / sums), np.outer(1 / sums, weights))
        jax.tree.map(lambda one, other: assert_allclose(one, other, rtol=1e-12), found, expected)
        assert len(compiled) == 2
    assert jax.vmap(lambda x: apply(jnp.sin, x))(rows[:0]).shape == (0, 2)


def test_a_callback_sees_no_padding_and_is_not_kept(cache):
    seen = []
    noted = jax.vmap(Kept(lambda x: jax.debug.callback(seen.append, x) or x))
    jax.block_until_ready([noted(np.arange(3.0)), noted(np.arange(2.0))])
    jax.effects_barrier()
    assert sorted(seen) == [0, 0, 1, 1, 2]
    assert not cache.exists()


def test_work_earns_a_fuller_build_and_a_size_of_its_own(cache, compiled, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")  # The flags of the tests leave no choice of effort.
    monkeypatch.setattr(effort, "EXPECTED_CALLS", 2)
    work = effort.OVERHEAD + 1000  # of one call
    monkeypatch.setattr(effort, "REPAYS_EFFORT", (3 * work, 100 * work))
    monkeypatch.setattr(runner, "REPAYS_SIZE", (0, 2500, 0))

    def levels(size):
        assert_allclose(jax.vmap(lambda x: apply(jnp.exp, x))(np.ones(size)), np.full(size, np.e))
        return [options["xla_backend_optimization_level"] for options in compiled]

    assert [levels(1000) for _ in range(4)] == [[0], [0], [0, 1], [0, 1]]
    assert [levels(10) for _ in range(3)] == [[0, 1], [0, 1], [0, 1, 1]]
    forget()
    assert [levels(1000) for _ in range(4)] == [[0, 1, 1]] * 4
    apply(jnp.exp, np.ones(2000))  # which is large enough to skip the quick build
    assert compiled[3:] == compiled[2:3]


def test_a_derivative_skips_the_search_and_raises_if_it_fails(cache):
    searches = []

    def root(square, *, found, throw):
        if found is None:
            searches.append(square)
            found = jnp.sqrt(jax.lax.stop_gradient(square))
        failed = found == 0
        slope = raise_if(1 / found, failed, ["no slope"]) if throw else jnp.where(failed, jnp.nan, 1 / found)
        return found + slope * (square - jax.lax.stop_gradient(square)) / 2, found

    def slope(square, throw):
        return jax.grad(lambda square: Kept(root, implicit=True)(square, throw=throw))(jnp.array(square))

    assert slope(4.0, True) == 0.25
    assert len(searches) == 1
    assert len(list(cache.iterdir())) == 2
    assert np.isnan(slope(0.0, False))
    with pytest.raises(Exception, match="no slope"):
        slope(0.0, True).block_until_ready()


def test_a_long_wait_is_explained_once(monkeypatch, caplog):
    monkeypatch.setattr(notice, "_said", threading.Event())
    apply(jnp.tanh, np.ones(1))
    monkeypatch.setattr(notice, "LONG_WAIT", 0)

    def slow_to_trace(x):
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer):
                thread.join()
        return x

    for size in (1, 2):
        Kept(slow_to_trace)(np.ones(size))
    assert [record.levelname for record in caplog.records if "is compiling" in record.message] == ["WARNING"]


SCRIPT = """if True:
    import logging, sys
    import cvxpy as cp, jax, numpy as np
    from didiff.cvxpy import CvxpyLayer

    logging.basicConfig(format="%(message)s")
    logging.getLogger("didiff").setLevel(logging.INFO)
    weight, size = float(sys.argv[1]), int(sys.argv[2])
    x, target = cp.Variable(), cp.Parameter()
    layer = CvxpyLayer(cp.Problem(cp.Minimize(weight * x**2 / 2 - target * x)), [target], [x])
    print(*jax.grad(lambda targets: layer(targets)[0].sum())(np.ones(size)))
"""


def test_a_second_process_differentiates_another_model_and_batch_without_compiling():
    def run(*arguments):
        done = python("-c", SCRIPT, *arguments)
        return list(map(float, done.stdout.split())), done.stderr.count("Compiling")

    assert run("2", "4") == (pytest.approx([1 / 2] * 4, rel=1e-4), 2)
    assert run("5", "3") == (pytest.approx([1 / 5] * 3, rel=1e-4), 0)


@pytest.mark.slow
def test_a_changed_problem_is_solved_anew(compiled):
    def solved(weight, dtype):
        forget()
        blocks = dd.ConvexBlocks(lambda x, p: weight * x**2 / 2 - p * x, 0.0, np.ones(1, dtype))
        return dd.solve(dd.Problem(blocks)).x

    for weight, dtype in [(3.0, np.float32), (7.0, np.float32), (3.0, np.float64), (7.0, np.float32)]:
        x = solved(weight, dtype)
        assert x.dtype == dtype
        assert_allclose(x, 1 / weight, rtol=100 * np.finfo(dtype).eps)
    assert len(compiled) == 3
