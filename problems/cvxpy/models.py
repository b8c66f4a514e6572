"""Fourteen CVXPY models of the kinds that are used as layers. The seven large ones have a structure to be found.

Each function takes a random generator, and a large one a size too. It gives the problem, the variable to return, and
a value for each parameter.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from numpy.random import Generator


class Model(NamedTuple):
    problem: cp.Problem
    outputs: list[cp.Variable]
    values: dict[cp.Parameter, np.ndarray]
    gp: bool = False

    @property
    def parameters(self) -> list[cp.Parameter]:
        return list(self.values)

    @property
    def arguments(self) -> list[np.ndarray]:
        return [np.asarray(value, float) for value in self.values.values()]


def sparsemax(rng: Generator) -> Model:
    logits = cp.Parameter(20)
    shares = cp.Variable(20)
    distance = cp.Minimize(cp.sum_squares(shares - logits))
    return Model(cp.Problem(distance, [cp.sum(shares) == 1, shares >= 0]), [shares], {logits: rng.normal(0, 0.3, 20)})


def capped_softmax(rng: Generator) -> Model:
    logits = cp.Parameter(12)
    most = cp.Parameter(nonneg=True)
    shares = cp.Variable(12)
    free_energy = cp.Maximize(logits @ shares + cp.sum(cp.entr(shares)))
    problem = cp.Problem(free_energy, [cp.sum(shares) == 1, shares <= most])
    return Model(problem, [shares], {logits: rng.normal(size=12), most: 0.15})


def least_deviations(rng: Generator) -> Model:
    features = cp.Parameter((15, 4))
    targets = cp.Parameter(15)
    fit = cp.Variable(4)
    drawn = rng.normal(size=features.shape)
    values = {features: drawn, targets: rng.normal(drawn @ [1, -1, 2, 0.5], 0.3)}
    return Model(cp.Problem(cp.Minimize(cp.norm1(features @ fit - targets)), [fit >= 0]), [fit], values)


def lasso(rng: Generator) -> Model:
    features = rng.normal(size=(60, 25))
    targets = rng.normal(features[:, :5].sum(1), 0.5)
    strength = cp.Parameter(nonneg=True)
    fit = cp.Variable(25)
    loss = cp.sum_squares(features @ fit - targets) / len(targets) + strength * cp.norm1(fit)
    return Model(cp.Problem(cp.Minimize(loss)), [fit], {strength: 0.1})


def group_shrinkage(rng: Generator) -> Model:
    noisy = cp.Parameter((30, 3))
    strength = cp.Parameter(nonneg=True)
    shrunk = cp.Variable((30, 3))
    loss = cp.sum_squares(shrunk - noisy) / 2 + strength * cp.sum(cp.norm(shrunk, 2, axis=1))
    return Model(cp.Problem(cp.Minimize(loss)), [shrunk], {noisy: rng.normal(size=noisy.shape), strength: 1.2})


def nearest_correlation(rng: Generator) -> Model:
    estimate = cp.Parameter((8, 8))
    correlation = cp.Variable((8, 8), PSD=True)
    half = rng.uniform(-1, 1, estimate.shape)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(correlation - estimate)), [cp.diag(correlation) == 1])
    return Model(problem, [correlation], {estimate: 0.7 * (half + half.T)})


def crate(rng: Generator) -> Model:
    wall_area = cp.Parameter(pos=True)
    floor_area = cp.Parameter(pos=True)
    box = cp.Variable(3, pos=True)
    rules = [2 * box[0] * (box[1] + box[2]) <= wall_area, box[1] * box[2] <= floor_area, 1.5 * box[2] <= box[1]]
    values = {wall_area: rng.uniform(80, 120), floor_area: rng.uniform(8, 12)}
    return Model(cp.Problem(cp.Maximize(cp.prod(box)), rules), [box], values, gp=True)


def charging(rng: Generator, size: int) -> Model:
    """A block for each vehicle, and a coupling row for each hour."""
    tariff = cp.Parameter(24)
    energy = cp.Parameter(size)
    rate = cp.Variable((size, 24))
    bill = cp.sum(rate @ tariff) + cp.sum_squares(rate) / 2
    rules = [rate >= 0, rate <= 1, cp.sum(rate, axis=1) == energy, cp.sum(rate, axis=0) <= 0.4 * size]
    values = {tariff: 1 + np.sin(np.arange(24) / 4), energy: rng.uniform(4, 10, size)}
    return Model(cp.Problem(cp.Minimize(bill), rules), [rate], values)


def market(rng: Generator, size: int) -> Model:
    """A block for each buyer, and a coupling row for each good."""
    wealth = cp.Parameter(size, nonneg=True)
    stock = cp.Parameter(8)
    bundles = cp.Variable((size, 8), nonneg=True)
    enjoyment = cp.sum(cp.multiply(rng.uniform(0.1, 1, bundles.shape), bundles), axis=1)
    welfare = cp.Maximize(wealth @ cp.log(enjoyment) - cp.sum_squares(bundles) / 20)
    values = {wealth: rng.uniform(1, 2, size), stock: size * rng.uniform(0.1, 0.2, 8)}
    return Model(cp.Problem(welfare, [cp.sum(bundles, axis=0) <= stock]), [bundles], values)


def portfolio(rng: Generator, size: int) -> Model:
    """Blocks of assets, tied by the budget and by ten exposures to one cone."""
    forecast = cp.Parameter(size)
    most_risk = cp.Parameter(nonneg=True)
    holding = cp.Variable(size)
    exposures = rng.normal(0.3, 1, (10, size)) @ holding
    gain = cp.Maximize(forecast @ holding - rng.uniform(5, 15, size) @ cp.square(holding))
    problem = cp.Problem(gain, [cp.sum(holding) == 1, holding >= 0, cp.norm(exposures) <= most_risk])
    return Model(problem, [holding], {forecast: rng.normal(0, 0.1, size), most_risk: 0.2})


def battery(rng: Generator, size: int) -> Model:
    """A chain of hours."""
    tariff = cp.Parameter(size)
    bought = cp.Variable(size)
    stored = cp.Variable(size + 1)
    physics = [stored[1:] == 0.99 * stored[:-1] + bought, stored[0] == 2]
    ratings = [stored >= 0, stored <= 4, cp.abs(bought) <= 1]
    problem = cp.Problem(cp.Minimize(tariff @ bought + 0.2 * cp.sum_squares(bought)), physics + ratings)
    return Model(problem, [bought], {tariff: rng.normal(1 + np.sin(np.arange(size) / 4) / 2, 0.2)})


def _margins(rng: Generator, size: int, classifier: cp.Variable) -> cp.Expression:
    """How far each of `size` noisily labelled points lies on the right side."""
    points = rng.normal(size=(size, classifier.size))
    labels = np.sign(rng.normal(points @ rng.normal(size=classifier.size)))
    return (labels[:, None] * points) @ classifier


def logistic(rng: Generator, size: int) -> Model:
    """Samples that share a classifier."""
    decay = cp.Parameter(10, nonneg=True)
    classifier = cp.Variable(10)
    loss = cp.sum(cp.logistic(-_margins(rng, size, classifier))) + decay @ cp.square(classifier)
    return Model(cp.Problem(cp.Minimize(loss)), [classifier], {decay: np.linspace(1, 20, 10)})


def svm(rng: Generator, size: int) -> Model:
    """Samples with a slack each, which share a classifier."""
    trust = cp.Parameter(size, nonneg=True)
    classifier = cp.Variable(10)
    loss = trust @ cp.pos(1 - _margins(rng, size, classifier)) + cp.sum_squares(classifier) / 2
    return Model(cp.Problem(cp.Minimize(loss)), [classifier], {trust: rng.uniform(0.005, 0.02, size)})


def newsvendor(rng: Generator, size: int) -> Model:
    """Scenarios that share a purchase."""
    wholesale = cp.Parameter(5)
    wanted = cp.Parameter((size, 5))
    bought = cp.Variable(5)
    sold = cp.Variable((size, 5))
    outlay = wholesale @ bought + cp.sum_squares(bought) / 20
    takings = cp.sum(sold @ np.linspace(2, 3, 5)) - cp.sum_squares(sold) / 20
    rules = [sold >= 0, sold <= wanted, sold <= bought[None], cp.sum(sold, axis=1) <= 12]
    values = {wholesale: rng.uniform(0.5, 1, 5), wanted: rng.lognormal(1, 0.4, wanted.shape)}
    return Model(cp.Problem(cp.Minimize(outlay - takings / size), rules), [bought], values)


_FIXED = [sparsemax, capped_softmax, least_deviations, lasso, group_shrinkage, nearest_correlation, crate]
SIZES = {charging: 500, market: 500, portfolio: 1000, battery: 2000, logistic: 2000, svm: 2000, newsvendor: 1000}
SMALL, LARGE = ([function.__name__ for function in functions] for functions in (_FIXED, SIZES))
NAMES = SMALL + LARGE


def draw(name: str, seed: int = 0, scale: float = 1) -> Model:
    """The model of this name. A large one has `scale` times its usual size."""
    function, rng = [*_FIXED, *SIZES][NAMES.index(name)], np.random.default_rng(seed)
    return function(rng, round(scale * SIZES[function])) if function in SIZES else function(rng)
