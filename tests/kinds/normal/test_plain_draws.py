"""Where the manual or a refusal advises plain draws, the advice works."""

import numpy as np
import pytest
from scipy import stats

from rvdask import InputError, generate


def test_a_key_keeps_a_test_set_from_repeating_its_training_set():
    def likeness(seed, first, second):
        train, test = (
            generate(n, k=5, exact=False, seed=seed, key=key).values[:200].ravel()
            for n, key in [(200, first), (1000, second)]
        )
        return np.corrcoef(train, test)[0, 1]

    assert likeness(1, None, None) > 0.99
    assert max(abs(likeness(seed, "train", "test")) for seed in range(20)) < 4 / 1000**0.5


def test_only_plain_training_rows_give_a_classifier_its_real_error():
    def error(healthy, ill):
        """Return the true error of Fisher's discriminant, where the classes are 0.5 apart."""
        w = np.linalg.solve(np.cov(healthy.T) + np.cov(ill.T), ill.mean(0) - healthy.mean(0))
        cut = w @ (healthy.mean(0) + ill.mean(0)) / 2
        return stats.norm.sf(np.array([cut, 0.5 * w.sum() - cut]) / np.linalg.norm(w)).mean()

    def errors(exact):
        job = {"k": 10, "batches": 200, "exact": exact, "seed": 1}
        classes = (generate(30, **job, mean=mean, key=f"train/{mean}").values for mean in (0, 0.5))
        return list(map(error, *classes))

    healthy, ill = np.random.default_rng(1).normal(size=(2, 200, 30, 10))
    real, bayes = list(map(error, healthy, ill + 0.5)), stats.norm.sf(0.25 * 10**0.5)
    assert errors(exact=True) == pytest.approx([bayes] * 200)
    assert np.mean(real) > bayes + 0.04
    assert stats.ks_2samp(errors(exact=False), real).pvalue > 0.01


def test_a_small_ensemble_of_a_rough_field_is_told_first_of_plain_draws():
    cells = np.arange(600)
    job = {"n": 50, "cov": 4 * np.exp(-np.abs(cells[:, None] - cells) / 5), "seed": 1}
    with pytest.raises(InputError, match=r"exact=False.*partial=True.*loses the variance"):
        generate(**job)
    assert generate(**job, exact=False).values.std() == pytest.approx(2, rel=0.03)
