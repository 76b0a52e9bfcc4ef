import numpy as np
import pytest

from gbe_gym.data.sampling import folds, sample_by_key, sample_of, sample_rows


@pytest.mark.parametrize(("stretch", "count", "length"), [(200, 10, 1000), (50, 2, 200), (50, 2, 100), (1, 3, 6)])
def test_a_fold_has_every_part_of_episodes_of_one_length(stretch, count, length):
    marks = (folds(np.arange(600 * length) // stretch, count) == 0).reshape(-1, length)
    assert marks.mean() == 1 / count
    assert marks.mean(axis=0) == pytest.approx(1 / count, rel=0.5)


@pytest.mark.parametrize("length", [2, 5, 6, 12])
def test_a_sample_has_every_step_of_episodes_of_one_length(length):
    rows = sample_rows(60_000, 30_000)
    assert len(rows) == 30_000 and (np.diff(rows) > 0).all()
    assert np.bincount(rows % length) == pytest.approx(30_000 / length, rel=0.06)


def test_the_rows_of_one_key_are_taken_together():
    episodes = np.arange(7000) // 7
    taken = np.bincount(episodes[sample_by_key(episodes, 1000)])
    assert set(taken) == {0, 7} and 1000 <= taken.sum() < 1007


def test_a_small_batch_is_its_own_sample_and_a_large_one_keeps_its_rows_whole():
    batch = {"a": np.arange(100), "b": -np.arange(100)}
    assert sample_of(batch, 100) is batch
    assert (sample_of(batch, 10)["a"] == -sample_of(batch, 10)["b"]).all()
