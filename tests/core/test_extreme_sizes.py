"""Numbers too small or too large to square, or to print, are refused by name."""

from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from catalog import needs

import rvdask

X = np.random.default_rng(1).normal(size=(200, 2))
DIGITS = "9" * 5000


def two_values(size):
    return {"distribution": "discrete", "values": [0, size], "probabilities": [0.5, 0.5]}


@pytest.mark.parametrize("size", [1e-170, 1e170])
@pytest.mark.parametrize(
    "call",
    [
        lambda size: rvdask.generate(50, sd=[size, 1]),
        lambda size: rvdask.generate(50, like=X, sd=size),
        pytest.param(
            lambda size: rvdask.generate(50, loadings=[[0.5], [0.5]], sd=size),
            marks=needs("factors"),
        ),
        lambda size: rvdask.generate(50, k=2, groups={"a": {"sd": size}}),
        lambda size: rvdask.generate(50, marginals=[{"distribution": "normal", "sd": size}]),
        lambda size: rvdask.generate(50, marginals=[scipy.stats.gamma(2, scale=size)]),
        lambda size: rvdask.generate(50, marginals=[two_values(size)]),
        pytest.param(lambda size: rvdask.paths(50, 3, sd=size), marks=needs("paths")),
        lambda size: rvdask.correct(X, sd=size),
        lambda size: rvdask.correct(X * size, mean=0),
        lambda size: rvdask.moments(X * size),
        lambda size: rvdask.estimate([size, 0], X),
        lambda size: rvdask.estimate(lambda rows: {"a": rows[:, 0], "b": rows[:, 1] * size}, X),
    ],
)
def test_a_size_that_cannot_be_squared_is_refused(call, size):
    with pytest.raises(rvdask.InputError, match=r"1e[-+](140|70)|too large to be squared"):
        call(size)


@pytest.mark.parametrize("size", [1e-69, 1e69])
def test_an_estimate_scales_with_its_model(size):
    plain, scaled = (rvdask.estimate([unit, 0], X, shortfall=0.9) for unit in (1, size))
    assert scaled.mean.se / size == pytest.approx(scipy.stats.sem(X[:, 0]))
    assert scaled.sd.se / size == pytest.approx(plain.sd.se)
    assert scaled.shortfall[0.9].high / size == pytest.approx(plain.shortfall[0.9].high)


def test_a_tiny_tail_of_an_ordinary_output_has_its_error():
    def loss(rows):
        return np.where(rows[:, 0] > 0, 1e-170 * rows[:, 0], -1)

    plain, tiny = (rvdask.estimate(f, X, shortfall=0.9).shortfall[0.9] for f in ([1, 0], loss))
    assert tiny.se / 1e-170 == pytest.approx(plain.se)


@pytest.mark.parametrize(
    ("job", "flags"),
    [
        (f"seed = {DIGITS}", ()),
        (f"mean = [1, 0x{DIGITS}]", ()),
        (f"command = 0x{DIGITS}", ()),
        ("", ("--set", f"mean=[{DIGITS}]")),
        ("", ("--groups", f'{{"a": {{"mean": {DIGITS}}}}}')),
        ("", ("--marginals", f'[{{"distribution": "normal", "mean": {DIGITS}}}]')),
        ("", ("--na-values", f"[{DIGITS}]")),
    ],
    ids=["toml", "hexadecimal", "command", "set", "groups", "marginals", "na_values"],
)
def test_a_job_with_an_endless_integer_is_refused(cli, job, flags):
    Path("job.toml").write_text(f"n = 10\n{job}")
    done = cli("run", "job.toml", "--dry-run", *flags)
    assert done.code == 2
    assert "over 308 digits" in done.err


@pytest.mark.parametrize("name", ["seed", "key", "mean", "df", "method"])
def test_a_call_with_an_endless_integer_is_refused(name):
    with pytest.raises(rvdask.InputError, match=f"{name} holds a whole number of over 308 digits"):
        rvdask.generate(10, k=2, **{name: 10**5000})
