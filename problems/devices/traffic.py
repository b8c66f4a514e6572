"""What devices exchange in a solve and its gradient, read from the compiled program."""

import re
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import didiff as dd
from problems.qp import workloads

KINDS = "all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute|collective-broadcast"


class Collective(NamedTuple):
    """One exchange between devices in a compiled program. `size` is the bytes of its result on each device."""

    kind: str
    shapes: list[tuple[int, ...]]
    size: int
    pairs: list[tuple[int, int]]
    in_loop: bool


def collectives(program: str) -> list[Collective]:
    """All that the text of a compiled program has."""
    found = []
    for result, kind, rest in re.findall(rf"= (.*?) ({KINDS})(?:-start)?\((.*)", program):
        arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", result)
        shapes = [tuple(map(int, re.findall(r"\d+", shape))) for _, shape in arrays]
        size = sum(int(bits or 8) // 8 * int(np.prod(shape)) for (bits, _), shape in zip(arrays, shapes, strict=True))
        route = "".join(re.findall(r"source_target_pairs=(\S*)", rest))
        pairs = [(int(source), int(target)) for source, target in re.findall(r"(\d+),(\d+)", route)]
        found.append(Collective(kind, shapes, size, pairs, "while/body" in rest))
    return found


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
