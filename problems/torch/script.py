"""A training script for cvxpylayers' PyTorch layer. `training` also runs it with that import changed.

A network forecasts the returns of assets from features, and is trained on the utility of the portfolio that its
forecast leads to. The arguments are the numbers of samples and of epochs.
"""

import json
import sys
import time

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from torch.utils.data import DataLoader, TensorDataset

ASSETS, FEATURES, BATCH = 20, 8, 64
samples, epochs = map(int, sys.argv[1:])

torch.manual_seed(0)
features = torch.randn(samples, FEATURES)
returns = 0.2 * torch.tanh(features @ torch.randn(FEATURES, ASSETS)) + 0.05 * torch.randn(samples, ASSETS)
risk = torch.randn(ASSETS, ASSETS) / ASSETS**0.5
loader = DataLoader(TensorDataset(features, returns), batch_size=BATCH, shuffle=True)
network = torch.nn.Sequential(torch.nn.Linear(FEATURES, 32), torch.nn.ReLU(), torch.nn.Linear(32, ASSETS))
optimiser = torch.optim.Adam(network.parameters(), lr=1e-2)

start = time.perf_counter()
holding, forecast = cp.Variable(ASSETS), cp.Parameter(ASSETS)
utility = forecast @ holding - cp.sum_squares(risk.double().numpy() @ holding)
problem = cp.Problem(cp.Maximize(utility), [cp.sum(holding) == 1, holding >= 0, holding <= 0.25])
layer = CvxpyLayer(problem, parameters=[forecast], variables=[holding])

losses = []
for _ in range(epochs):
    total = 0.0
    for seen, realised in loader:
        (portfolio,) = layer(network(seen))
        loss = ((portfolio.float() @ risk.T).square() - realised * portfolio).sum(1).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        total += loss.item() * len(seen)
    losses.append(total / samples)

print(json.dumps({"losses": losses, "seconds": time.perf_counter() - start}))
