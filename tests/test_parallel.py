"""The numbers do not depend on who computes them."""

from concurrent.futures import ThreadPoolExecutor

import joblib
import pandas as pd
import pytest
from regressions import regression

from cellreg import cellmr
from cellreg.simulate import paper_design, replicate


def numbers(n=80, **options):
    case = regression(n, cells=0.05, missing=0.03)
    data = case.data.assign(g=["a", "b"] * (n // 2))
    fit = cellmr(case.formula, data, n_boot=150, **options)
    return pd.concat([fit.cv, fit.tidy()])


@pytest.mark.parametrize(("n", "refine"), [(44, False), (300, False), (80, True)])  # inverted, linearised, refined
def test_any_number_of_workers(n, refine):
    pd.testing.assert_frame_equal(numbers(n, refine=refine, n_jobs=2), numbers(n, refine=refine), check_exact=True)


def test_another_seed_gives_other_resamples():
    assert not numbers(method="cellMR", random_state=1)["lower"].equals(numbers(method="cellMR")["lower"])


def test_a_dask_cluster():
    from distributed import Client, LocalCluster, get_task_stream

    def error(seed):
        sample = paper_design(50, 3, random_state=seed)
        return sample.error(cellmr(sample.formula, sample.data).params)

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster), get_task_stream() as tasks, joblib.parallel_config(backend="dask"):
        table, errors = numbers(), replicate(error, 3)
    assert len(tasks.data) >= 3
    pd.testing.assert_frame_equal(table, numbers(), check_exact=True)
    assert errors == replicate(error, 3)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (None, False), (False, False)])
def test_the_progress_bar_is_silent_outside_a_terminal_unless_asked_for(capsys, progress, shown):
    numbers(method="cellMR", progress=progress)
    captured = capsys.readouterr()
    assert ("bootstrap" in captured.err, bool(captured.err), captured.out) == (shown, shown, "")


def test_the_multiprocessing_backend():
    with joblib.parallel_config(backend="multiprocessing"):
        table = numbers(n_jobs=2)
    pd.testing.assert_frame_equal(table, numbers(), check_exact=True)


def test_threads_may_share_a_result():
    case = regression(500, cells=0.05)
    fit = cellmr(case.formula, case.data, refine=True)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: (fit.cell_flags, fit._fit.bootstrap), range(4)))
    assert all(flags.equals(found[0][0]) and draws is found[0][1] for flags, draws in found)
