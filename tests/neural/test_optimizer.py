import numpy as np
import pytest
import torch

from gbe_agents.neural.optimizer import Soap, schedule


def test_it_reaches_least_squares_on_correlated_inputs_where_adam_does_not():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 12)) * np.logspace(0, -2, 12) @ np.linalg.qr(rng.normal(size=(12, 12)))[0]
    exact = rng.normal(size=(12, 3))
    inputs, targets = (torch.tensor(one, dtype=torch.float32) for one in (x, x @ exact))
    ours, theirs = (torch.zeros(1, 12, 3, requires_grad=True) for _ in range(2))
    soap, adam = Soap([ours]), torch.optim.Adam([theirs], betas=(0.9, 0.99))
    for update in range(400):
        adam.param_groups[0]["lr"] = rate = 0.1 * schedule(update, 400)
        soap.step((inputs @ ours - targets).square().mean(), rate)
        adam.zero_grad()
        (inputs @ theirs - targets).square().mean().backward()
        adam.step()
    assert ours[0].detach().numpy() == pytest.approx(exact, abs=0.02)
    assert np.abs(theirs[0].detach().numpy() - exact).max() > 0.1
