"""A damaged model file is refused by name; whatever a filter saves opens."""

import numpy as np
import pytest
import safetensors
import safetensors.numpy
from plants import ball_certifier, loop

from safegym_cbf import InvalidInputError

START = np.array([3.0, 0, 0, 0, 0, 0])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path, certifier = tmp_path_factory.mktemp("model") / "good", ball_certifier(lookahead=True)
    loop(certifier, START, lambda x: np.sin(9 * x[:3] + 1), 160)
    certifier.save(path)
    with safetensors.safe_open(path, "numpy") as file:
        return safetensors.numpy.load_file(path), file.metadata()


@pytest.fixture
def load(saved, tmp_path):
    def load(tensors, **metadata):
        changed = {name: np.ascontiguousarray(array) for name, array in tensors.items()}
        safetensors.numpy.save_file(saved[0] | changed, tmp_path / "edited", saved[1] | metadata)
        return ball_certifier(lookahead=True, model=tmp_path / "edited")

    return load


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        *(("actuator", (0, 2), delay) for delay in (1e9, -1, 0.5)),
        *(("actuator", (0, 1), lag) for lag in (1e9, -0.01)),
        *(("actuator", (0, 0), gain) for gain in (0, 1e9)),
        ("actuator_evidence", (0, 1, 0, 0), -1),
        ("trust", 0, 2),
        ("trust_evidence", (0, 1), -1),
        ("noise", (0, 0), -1),
        ("noise_samples", 0, -1),
        ("margin", (0, 0, 0), -1),
        ("margin", (0, 0, 0), np.nan),
        ("margin", (0, 0, 0), 1e300),
        ("margin_settled", 0, 7),
        ("input_error", (0, 0, 0, 0), -1),
        ("input_covariance", (0, 3, 2, 2), -1),
        ("input_slowness", 0, 1e9),
        ("forecast_error", (0, 0), -1),
        ("forecast_steps", 0, 1e19),
        ("queue", (0, 0), 0),
        ("queue", (0, 5), np.inf),
        ("context", 0, np.nan),
    ],
)
def test_a_value_that_no_filter_learns(saved, load, name, place, value):
    tensor = saved[0][f"state.{name}"].astype(float)
    tensor[place] = value
    with pytest.raises(InvalidInputError, match=rf"edited is damaged: .*state\.{name} .*again"):
        load({f"state.{name}": tensor})


def test_every_tensor_must_have_its_shape_and_hold_numbers(saved, load):
    for name, tensor in saved[0].items():
        if name in ("state.context", "state.forecast_barrier_error"):
            continue
        wrong = [tensor[None], tensor.astype(bool), np.full(tensor.shape, np.nan)]
        wrong += [] if name == "state.queue" else [tensor[:0]]
        wrong += [np.repeat(tensor, 2, axis=-1)] if tensor.ndim > 1 else []
        for each in wrong:
            with pytest.raises(InvalidInputError, match="edited is damaged"):
                load({name: each})


@pytest.mark.parametrize("count", ["-1", "0", "2", "1000000000000", "many"])
def test_a_wrong_count_of_networks(load, count):
    with pytest.raises(InvalidInputError, match="edited is damaged"):
        load({}, networks=count)


def test_absurd_networks(load):
    with pytest.raises(InvalidInputError, match="200,000 hidden units"):
        load({"network.0.hidden_bias": np.zeros(200_000)})
    with pytest.raises(InvalidInputError, match=r"output_bias holds 1e\+308"):
        load({"network.0.output_bias": np.full(6, 1e308)})


def test_unknown_state_and_narrower_weights_are_accepted(saved, load):
    narrow = saved[0]["network.0.hidden_weight"].astype(np.float32)
    edited = load({"state.future": np.full(3, np.nan), "network.0.hidden_weight": narrow})
    action = load({}).certify(START, [-15, 0, 0]).action
    assert edited.certify(START, [-15, 0, 0]).action == pytest.approx(action, abs=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("lookahead", [False, True])
@pytest.mark.parametrize("size", [1e3, 1e20, 1e99])
def test_what_a_wild_run_saves_opens(tmp_path, lookahead, size):
    certifier, rng = ball_certifier(lookahead=lookahead), np.random.default_rng(0)
    loop(certifier, START, lambda x: np.ones(3), 60, lambda x, u: size * rng.normal(size=6))
    certifier.save(tmp_path / "first")
    ball_certifier(lookahead=lookahead, model=tmp_path / "first").save(tmp_path / "second")
    first, second = (safetensors.numpy.load_file(tmp_path / name) for name in ("first", "second"))
    np.testing.assert_equal({name: second[name] for name in first}, first)
    assert first["state.noise"].max() > size


@pytest.mark.parametrize("timing", [{"delay": 1e9}, {"delay": 1e308}, {"lag": 1e308}])
def test_an_absurd_actuator_of_the_users_is_refused(timing):
    with pytest.raises(InvalidInputError, match="Give it in seconds"):
        ball_certifier(**timing)


def test_a_long_delay_is_followed_but_not_for_a_million_plants():
    certifier = ball_certifier(delay=10.0)
    assert certifier.actuator.delay == 10
    with pytest.raises(InvalidInputError, match="delay=10 "):
        certifier.forget(1_000_000)
