"""A damaged checkpoint is refused by name."""

import io
import json
import zipfile

import numpy as np
import pytest
import safetensors.numpy
import torch
from plants import FIXTURES, TIME_VARYING

from safegym_cbf import InvalidInputError
from safegym_cbf.agents import load_policy, train

GONE = object()
SAC = {"method": None, "progress": False, "policy_rate": 100}


def torch_bytes(state):
    torch.save(state, buffer := io.BytesIO())
    return buffer.getvalue()


CODECS = {
    "manifest.json": (json.loads, json.dumps),
    "policy.safetensors": (safetensors.numpy.load, safetensors.numpy.save),
    "training.pt": (lambda raw: torch.load(io.BytesIO(raw), weights_only=True), torch_bytes),
}


def edit(folder, member, keys, change, source=FIXTURES / "checkpoint_v1.zip"):
    """Write a copy of `source` into `folder`, with one entry of one member changed."""
    with zipfile.ZipFile(source) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    if keys:
        decode, encode = CODECS[member]
        parent = content = decode(members[member])
        for key in keys[:-1]:
            parent = parent[key]
        if change is GONE:
            del parent[keys[-1]]
        else:
            parent[keys[-1]] = change(parent[keys[-1]]) if callable(change) else change
    members[member] = encode(content) if keys else change
    with zipfile.ZipFile(folder / "checkpoint.zip", "w", zipfile.ZIP_DEFLATED, True, 1) as archive:
        for name, raw in members.items():
            archive.writestr(name, raw)


@pytest.mark.parametrize(
    ("keys", "change"),
    [
        *((["settings", "hold"], hold) for hold in (0, -1, 2.5, "10", True, 10**9, GONE)),
        (["settings", "algo"], "dqn"),
        (["settings", "method"], GONE),
        (["settings"], []),
        (["steps"], -1),
        (["steps"], 10**30),
        (["totals", "steps"], "many"),
        (["curve"], [[1, 2]]),
        (["curve"], [[1] * 6, [1]]),
        (["curve"], [["a"] * 6]),
    ],
)
def test_a_damaged_manifest(tmp_path, keys, change):
    edit(tmp_path, "manifest.json", keys, change)
    with pytest.raises(InvalidInputError, match=rf"checkpoint\.zip is damaged: .*{keys[-1]}"):
        load_policy(tmp_path)


@pytest.mark.parametrize("name", ["weight.0", "weight.2", "bias.1", "mean", "spread", "high"])
def test_a_damaged_policy(tmp_path, name):
    fills = [lambda a, value=value: np.full_like(a, value) for value in (np.nan, np.inf)]
    for change in (*fills, lambda a: a[1:], lambda a: a[None], lambda a: a > 0, GONE):
        edit(tmp_path, "policy.safetensors", [name], change)
        with pytest.raises(InvalidInputError, match=r"checkpoint\.zip is damaged: the policy"):
            load_policy(tmp_path)


@pytest.mark.parametrize(("name", "factor"), [("spread", 0), ("high", -2), ("weight.0", 1e30)])
def test_a_policy_out_of_range(tmp_path, name, factor):
    edit(tmp_path, "policy.safetensors", [name], lambda array: array * np.float32(factor))
    with pytest.raises(InvalidInputError, match=name):
        load_policy(tmp_path)


def test_a_zip_bomb_is_not_unpacked(tmp_path):
    edit(tmp_path, "training.pt", [], bytes(2**27))
    with pytest.raises(InvalidInputError, match="would unpack"):
        load_policy(tmp_path)


@pytest.fixture(scope="module")
def sac_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sac")
    return train(TIME_VARYING, "sac", steps=1008, output=folder, **SAC).checkpoint


@pytest.mark.parametrize(
    ("keys", "change"),
    [
        ([], b"no tensors"),
        ([], torch_bytes([1])),
        (["parameters", "policy", "actor.mu.weight"], lambda tensor: tensor * np.nan),
        (["parameters", "policy", "actor.mu.bias"], torch.zeros(1).expand(10**12)),
        (["parameters", "policy", "actor.mu.bias"], GONE),
        (["parameters", "actor.optimizer", "state", 0, "exp_avg_sq"], lambda tensor: -1 - tensor),
        (["parameters", "critic.optimizer"], GONE),
        (["statistics", "observations", "var"], lambda tensor: -tensor),
        (["statistics", "returns", "count"], lambda tensor: 0 * tensor),
        (["entropy"], lambda tensor: tensor + 1000),
        (["replay", "rewards"], lambda tensor: tensor[1:]),
        (["replay", "actions"], lambda tensor: tensor + 5),
        (["replay_position"], 10**9),
    ],
    ids=range(13),
)
def test_a_damaged_state_is_not_resumed(tmp_path, sac_run, keys, change):
    edit(tmp_path, "training.pt", keys, change, sac_run)
    before = (tmp_path / "checkpoint.zip").read_bytes()
    with pytest.raises(InvalidInputError, match=r"checkpoint\.zip is damaged: .*training\.pt"):
        train(TIME_VARYING, "sac", steps=1012, output=tmp_path, **SAC)
    assert (tmp_path / "checkpoint.zip").read_bytes() == before


def test_a_damaged_filter_names_its_checkpoint(tmp_path):
    edit(tmp_path, "filter.safetensors", [], b"cut")
    with pytest.raises(InvalidInputError, match=r"filter\.safetensors in .*checkpoint\.zip is"):
        train("CrazyflieSim-v0", steps=10**6, output=tmp_path, progress=False)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_run_whose_plant_ran_away_opens_and_resumes(tmp_path, sac_run):
    """With no filter, 100 s in the repulsive field overflow the observations' variance."""

    def overflowed(running):
        return running | {"mean": running["mean"] + 1e25, "var": running["var"] + np.inf}

    edit(tmp_path, "training.pt", ["statistics", "observations"], overflowed, sac_run)
    assert train(TIME_VARYING, "sac", steps=1012, output=tmp_path, **SAC).steps == 1012
    assert np.isfinite(load_policy(tmp_path).predict(np.ones(15))[0]).all()
