"""What devices exchange in a solve and its gradient, read from the compiled program."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import didiff as dd
from benchmarks import workloads
from benchmarks.distributed import Collective, collectives


def in_loops(count: int, coupling: dd.Overlap | dd.Krylov | None, devices: int) -> list[Collective]:
    """The exchanges inside all loops, each counted once, on a chain of so many blocks."""
    arrays, graph = workloads.split(workloads.chain(count))
    mesh = Mesh(np.array(jax.devices()[:devices]), ("blocks",))

    def loss(arrays: workloads.Data) -> jax.Array:
        solver = dd.InteriorPoint(coupling=coupling)
        return (dd.solve(workloads.problem(arrays | graph), solver, mesh=mesh, throw=False).x ** 2).sum()

    def placed(key: str) -> jax.ShapeDtypeStruct:
        spec = PartitionSpec() if key == "d" else PartitionSpec("blocks")
        return jax.ShapeDtypeStruct(arrays[key].shape, np.float64, sharding=NamedSharding(mesh, spec))

    with jax.enable_x64(True):
        program = jax.jit(jax.grad(loss)).lower({key: placed(key) for key in arrays}).compile().as_text()
    return [one for one in collectives(program) if one.in_loop]
