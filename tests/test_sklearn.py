"""The wrapper against scikit-learn's own checks and against the model that it wraps."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from cellreg import CellMR, CellRegError, CellRegWarning
from cellreg.simulate import paper_design
from cellreg.sklearn import CellMRRegressor

# The checks use uniform predictors and class labels, of which a fit has much to say.
pytestmark = pytest.mark.filterwarnings("ignore::cellreg.CellRegWarning")


@pytest.fixture
def table():
    data = paper_design(90, 4, q=2, scenario="cellwise", gamma=8, fraction=0.03, missing=0.05).data
    return data.iloc[:, :4].rename(index="row{}".format), data.iloc[:, 4:].rename(index="row{}".format)


def exempt(_):
    reason = "precision weights say how sure a row is, not how often it occurs"
    return {"check_sample_weight_equivalence_on_dense_data": reason}


@parametrize_with_checks([CellMRRegressor()], expected_failed_checks=exempt)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_weights_clusters_and_names_reach_the_model(table):
    x, y = table
    weights, clusters = 1 + np.arange(90) % 3, np.arange(90) // 3
    model = CellMRRegressor().fit(x.rename(columns={"x1": "y1"}), y.to_numpy(), weights, clusters)
    assert_allclose(model.results_.bse, CellMR(y, x).fit(weights=weights, clusters=clusters).bse)
    assert model.results_.params.columns.tolist() == ["y1_", "y2"]
    polars = pytest.importorskip("polars")
    params = CellMRRegressor().fit(polars.from_pandas(x), polars.from_pandas(y.add_prefix("my "))).results_.params
    assert (params.columns.tolist(), params.index[1]) == (["my y1", "my y2"], "x1")


def test_it_has_the_options_of_fit():
    options = list(inspect.signature(CellMR.fit).parameters.values())[1:]
    options = [
        option
        for option in options
        if option.name not in ("weights", "clusters", "sampling_weights", "time", "verified", "unknown")
    ]
    assert CellMRRegressor().get_params() == {option.name: option.default for option in options}


@pytest.mark.parametrize("refine", [False, True])
def test_it_gives_the_models_numbers_and_names(table, refine):
    x, y = table
    model, direct = CellMRRegressor(rank=3, refine=refine).fit(x, y), CellMR(y, x).fit(rank=3, refine=refine)
    assert_allclose(model.coef_, direct.params.iloc[1:].T)
    assert_allclose(model.intercept_, direct.params.iloc[0])
    assert_allclose(model.predict(x), direct.predict(x))
    assert model.results_.cell_flags.equals(direct.cell_flags)


def test_score_skips_missing_responses(table):
    x, y = table
    model = CellMRRegressor(rank=3).fit(x, y["y1"])
    seen = y["y1"].notna()
    assert isinstance(model.intercept_, float)
    assert model.score(x, y["y1"]) == pytest.approx(r2_score(y["y1"][seen], model.predict(x[seen])))
    with pytest.raises(CellRegError, match="2 columns"):
        model.score(x, y)


def test_grid_search_over_a_pipeline_with_gaps(table):
    pipeline = make_pipeline(StandardScaler(), CellMRRegressor(rank=3))
    search = GridSearchCV(pipeline, {"cellmrregressor__ridge": [1000, 0.01]}, cv=3, error_score="raise").fit(*table)
    assert search.best_params_ == {"cellmrregressor__ridge": 0.01}
    assert np.isfinite(search.predict(table[0])).all()


def test_a_constant_column_gets_coefficient_zero(table):
    with pytest.warns(CellRegWarning, match="set aside"):
        model = CellMRRegressor(rank=2).fit(table[0].assign(ones=1.0), table[1])
    assert_array_equal(model.coef_[:, -1], 0)
