import os

import numpy as np
import pytest
from distributed import LocalCluster

from gbe_agents import evaluate, evaluate_logs
from gbe_gym import logs
from tests.support import assert_same_report, stock_log


def shards(name, folder):
    """Three files of whole episodes, the first of them shorter than the rows that fix the defaults."""
    data, paths = stock_log(name, 12_000), [folder / name for name in ("a.csv", "b.parquet", "c.npz")]
    starts = np.flatnonzero(data.episode_starts)
    edges = [0, *starts[np.searchsorted(starts, [1500, 7000])], len(data)]
    for path, first, stop in zip(paths, edges, edges[1:], strict=False):
        logs.write(data[first:stop], path)
    return data, paths


def dying_once(marker):
    """An ordinary feature function, except that the first worker process to call it exits on the spot."""
    parent = os.getpid()

    def features(states):
        if os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)
        return np.eye(16)[states]

    return features


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("name", ["Taxi", "CartPole"])
def test_shards_give_the_report_of_the_whole(name, workers, tmp_path):
    data, paths = shards(name, tmp_path)
    assert_same_report(evaluate_logs(paths, gamma=0.99, workers=workers), evaluate(data, gamma=0.99))


def test_a_lost_local_worker_changes_nothing(tmp_path):
    (data, paths), features = shards("FrozenLake", tmp_path), dying_once(tmp_path / "died")
    report = evaluate_logs(paths, gamma=0.99, features=features, workers=2)
    assert (tmp_path / "died").exists()
    assert_same_report(report, evaluate(data, gamma=0.99, features=features))


def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    (data, paths), features = shards("FrozenLake", tmp_path), dying_once(tmp_path / "died")
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        lossy = evaluate_logs(paths, gamma=0.99, features=features, scheduler=cluster.scheduler_address)
        default = evaluate_logs(paths, gamma=0.99, scheduler=cluster.scheduler_address)
    assert (tmp_path / "died").exists()
    assert_same_report(lossy, evaluate(data, gamma=0.99, features=features))
    assert_same_report(default, evaluate(data, gamma=0.99))


def test_a_workers_complaint_names_its_file(tmp_path):
    _, paths = shards("FrozenLake", tmp_path)
    (tmp_path / "d.csv").write_text("obs,action,reward,terminated\n0,0,oops,1\n")
    with pytest.raises(ValueError, match=r"d\.csv, row 2: reward"):
        evaluate_logs([*paths, tmp_path / "d.csv"], gamma=0.99, workers=2)
    with pytest.raises(ValueError, match="named twice"):
        evaluate_logs(paths * 2, gamma=0.99)
