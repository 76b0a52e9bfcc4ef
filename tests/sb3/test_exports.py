"""Policies as torch's, Stable-Baselines3's and skl2onnx's own guides export them."""

from functools import cache

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO, RecurrentPPO
from skl2onnx import to_onnx
from skl2onnx.common.data_types import FloatTensorType
from sklearn.linear_model import LogisticRegression
from stable_baselines3 import PPO, SAC

from gbe_gym import collect, logs
from gbe_gym.policies import Fixed, Gaussian, as_policy

pytestmark = pytest.mark.filterwarnings("ignore")


@cache
def log(name):
    behavior = Fixed([0.5, 0.5]) if name == "CartPole-v1" else Gaussian(lambda x: 0 * x[:, :1], 1.0)
    return collect(gym.make(name), 50, behavior=behavior, seed=0)


class Calling(torch.nn.Module):
    def __init__(self, inner, call):
        super().__init__()
        self.inner, self.call = inner, call

    def forward(self, x):
        return self.call(self.inner, x)


def exported(module, example, form, folder, **onnx):
    if form == "module":
        return module
    if form.startswith(("program", "pt2")):
        free = ({0: torch.export.Dim("rows")},) if form.endswith("any") else None
        program = torch.export.export(module, (example,), dynamic_shapes=free)
        if form == "program":
            return program.module()
        torch.export.save(program, folder / "p.pt2")
        return folder / "p.pt2"
    if form == "script":
        torch.jit.trace(module, example).save(folder / "p.pt")
        return folder / "p.pt"
    torch.onnx.export(module, (example,), folder / "p.onnx", dynamo=False, **onnx)
    return folder / "p.onnx"


def acts(policy, data):
    return as_policy(policy, data).act(data.observations, np.random.default_rng(0))


@pytest.mark.parametrize("form", ["module", "script", "onnx"])
def test_ppos_three_outputs_give_its_clipped_actions(form, tmp_path):
    data, model = log("Pendulum-v1"), PPO("MlpPolicy", "Pendulum-v1", seed=0, device="cpu")
    model.policy.action_net.weight.data *= 1000
    wrapper = Calling(model.policy, lambda policy, x: policy(x, deterministic=True))
    wanted = model.predict(data.observations, deterministic=True)[0]
    assert np.abs(wanted).max() == 2
    assert acts(exported(wrapper, torch.zeros(1, 3), form, tmp_path), data) == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize("scale", [1, 2])
def test_sacs_unscaled_actor_is_doubted(scale, tmp_path):
    actor = SAC("MlpPolicy", "Pendulum-v1", seed=0, device="cpu", buffer_size=1).policy.actor
    path = exported(
        Calling(actor, lambda actor, x: scale * actor(x, deterministic=True)), torch.zeros(1, 3), "onnx", tmp_path
    )
    assert bool(as_policy(path, log("Pendulum-v1")).doubts) == (scale == 1)


@pytest.mark.parametrize(
    ("form", "shape", "kind"),
    [
        ("pt2", (1, 4), None),
        ("pt2 any", (2, 4), None),
        ("program", (1, 4), None),
        ("onnx", (4,), None),
        ("onnx", (1, 4), torch.half),
    ],
)
def test_other_exports_give_the_modules_probabilities(form, shape, kind, tmp_path):
    data, module = log("CartPole-v1"), torch.nn.Sequential(torch.nn.Linear(4, 2), torch.nn.Softmax(-1))
    wanted = module(torch.tensor(data.observations)).detach().numpy()
    policy = exported(module.to(kind), torch.zeros(shape, dtype=kind), form, tmp_path)
    assert as_policy(policy, data)(data.observations) == pytest.approx(wanted, abs=2e-3)


def test_the_output_named_action_is_taken(tmp_path):
    data, both = log("Pendulum-v1"), Calling(None, lambda _, x: (x[:, :1] * 0 - 1, x[:, 1:2] + 0))
    path = exported(both, torch.zeros(1, 3), "onnx", tmp_path, output_names=["value", "action"])
    assert (
        acts(path, data) == pytest.approx(data.observations[:, 1:2])
        and "action is taken" in as_policy(path, data).notes[0]
    )


@pytest.mark.parametrize("by_column", [False, True])
def test_a_classifier_from_skl2onnx_gives_its_probabilities(by_column, tmp_path):
    x = np.random.default_rng(0).normal(size=(200, 2)).astype(np.float32)
    offers = np.where(x[:, 0] > 0, "call", "wait")
    model, table = (
        LogisticRegression().fit(x, offers),
        {"a": x[:, 0], "b": x[:, 1], "action": offers, "reward": x[:, 0]},
    )
    data = logs.read(table, ends="step", columns={"observations": "b,a" if by_column else "a,b"})
    if by_column:
        from sklearn.compose import ColumnTransformer
        from sklearn.pipeline import make_pipeline

        model = make_pipeline(ColumnTransformer([("both", "passthrough", [0, 1])]).fit(x), model)
    inputs = [(name, FloatTensorType([None, 1])) for name in "ab"] if by_column else [("x", FloatTensorType([None, 2]))]
    (tmp_path / "c.onnx").write_bytes(to_onnx(model, initial_types=inputs).SerializeToString())
    assert as_policy(tmp_path / "c.onnx", data)(data.observations) == pytest.approx(model.predict_proba(x), abs=1e-5)


def test_a_memory_or_a_mask_is_never_dropped_in_silence():
    recurrent = RecurrentPPO("MlpLstmPolicy", "CartPole-v1", device="cpu")
    with pytest.raises(ValueError, match="memory"):
        as_policy(lambda x: recurrent.predict(x), log("CartPole-v1"))
    with pytest.raises(ValueError, match="mask"):
        as_policy(MaskablePPO("MlpPolicy", "CartPole-v1", device="cpu").policy, log("CartPole-v1"))
