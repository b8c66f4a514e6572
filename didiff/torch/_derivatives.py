"""Two derivatives of a kept program that JAX's own rules do not give."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._programs.program import Derivative, Program


class Pushforward(Derivative):
    """The product J t, also through a `custom_vjp` function such as a default solve, which `jax.jvp` refuses.

    The pullback is the linear map v -> J'v, so at any point its own pullback is t -> J t.
    """

    def __call__(self, arrays: Sequence[Array], throw: bool) -> list[Array]:
        count = len(self.program.inputs)
        point, tangents = arrays[:count], list(arrays[count:])
        pullback = Derivative(self.program, self.of, self.wrt, transposed=True)
        zeros = [jnp.zeros(output.shape, output.dtype) for output in self.outputs]
        return jax.vjp(lambda cotangents: pullback([*point, *cotangents], throw), zeros)[1](tangents)[0]


class SavedPullback(Derivative):
    """The product J'v for a call that kept the pullback from `jax.vjp` as what it found, so that nothing is run again.

    That pullback takes a cotangent for each floating-point leaf of the result, and gives a dict of gradients. Its
    keys are positions among the call's inputs, counted from the end.
    """

    def __call__(self, arrays: Sequence[Array], throw: bool) -> list[Array]:
        call, count = self.call, len(self.program.inputs)
        found: Any = call.found_structure
        pull_back = found.unflatten(arrays[len(call.inputs) : count]).unpacked()
        floats = {at: one for at, one in enumerate(self.program.outputs) if jnp.issubdtype(one.dtype, jnp.floating)}
        zeros = {at: jnp.zeros(one.shape, one.dtype) for at, one in floats.items()}
        cotangents = zeros | dict(zip(self.of, arrays[count:], strict=True))
        (gradients,) = pull_back(list(cotangents.values()))
        return [gradients[at - len(call.inputs)] for at in self.wrt]


def differentiable(program: Program) -> Program:
    """A program with the same values, whose derivatives are right. Saved residuals do not follow the inputs."""
    if isinstance(program, SavedPullback):
        return Derivative(program.program, program.of, program.wrt, transposed=True)
    return program
