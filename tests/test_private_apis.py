"""Each private name of another library that Hotset relies on, and what it must still mean.

A release of that library may change any of them. The test that then fails says what to mend.
"""

import io
import pickle

import joblib
import numpy as np
import pytest
import sklearn
from lightgbm import LGBMRegressor
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.neighbors import KNeighborsRegressor

X = np.array([[row, row % 3] for row in range(90)], dtype=float)
Y = X[:, 0] + 100 * (X[:, 1] == 1)


@pytest.fixture(scope="module")
def boosted():
    return HistGradientBoostingRegressor(max_iter=1, max_depth=1, categorical_features=[1]).fit(
        X, Y
    )


def test_histogram_boosting_preprocessor_moves_categories_to_the_front(boosted):
    """For packing the model, and for finding its categorical inputs."""
    assert isinstance(boosted._preprocessor, ColumnTransformer)
    assert boosted._preprocessor.transform([[50, 2]]).tolist() == [[2, 50]]
    assert HistGradientBoostingRegressor(max_iter=1).fit(X, Y)._preprocessor is None


def test_histogram_boosting_predictors_and_baseline_prediction_give_its_answers(boosted):
    """For packing the model."""
    ((tree,),) = boosted._predictors
    assert {"num_threshold", "missing_go_to_left"} <= set(tree.nodes.dtype.names)
    root = tree.nodes[0]
    assert (root["is_leaf"], root["is_categorical"], root["feature_idx"]) == (0, 1, 0)
    goes_left = tree.raw_left_cat_bitsets[root["bitset_idx"]][0] >> X[:, 1].astype(int) & 1
    leaves = tree.nodes["value"][np.where(goes_left, root["left"], root["right"])]
    assert boosted._baseline_prediction.item() + leaves == pytest.approx(boosted.predict(X))


def test_column_transformer_transformer_to_input_indices_lists_what_each_step_reads():
    """For following columns through a pipeline."""
    fitted = ColumnTransformer([("last", "passthrough", slice(1, None))]).fit(X)
    assert fitted._transformer_to_input_indices == {"last": [1], "remainder": [0]}


@pytest.mark.parametrize("algorithm", ["kd_tree", "ball_tree", "brute"])
def test_neighbours_fit_method_names_the_search(algorithm):
    """For estimating the memory that a call takes."""
    assert vars(KNeighborsRegressor(algorithm=algorithm).fit(X, Y))["_fit_method"] == algorithm


def test_a_pickled_estimator_has_sklearn_version(boosted):
    """For naming both versions when a pickle fails."""
    assert boosted.__getstate__()["_sklearn_version"] == sklearn.__version__


def test_lightgbm_other_params_holds_thread_aliases():
    """For keeping a pickled model to one thread."""
    assert vars(LGBMRegressor(nthread=4))["_other_params"] == {"nthread": 4}


def test_a_lightgbm_booster_pickles_its_text_as_handle():
    """For checking the text before LightGBM reads it, and for measuring a loaded booster."""
    booster = LGBMRegressor(n_estimators=1, n_jobs=1, verbose=-1).fit(X, Y).booster_
    assert "_handle" in vars(booster)
    assert booster.__getstate__()["_handle"].startswith("tree\n")


def test_pickle_unpickler_can_be_given_other_instructions():
    """For scanning a pickle without running it: `_Unpickler`, `dispatch`, `read` and `stack`."""

    def skip_bytes(self):
        self.stack.append(len(self.read(int.from_bytes(self.read(4), "little"))))

    class Scanner(pickle._Unpickler):
        dispatch = pickle._Unpickler.dispatch | {pickle.BINBYTES[0]: skip_bytes}

    assert Scanner(io.BytesIO(pickle.dumps([bytes(300)]))).load() == [300]


def test_joblib_writes_an_arrays_bytes_after_a_numpy_array_wrapper():
    """For stepping over arrays in that scan."""

    class Wrapper:
        def __setstate__(self, state):
            vars(self).update(state)
            file.read(file.read(1)[0])  # The padding, after its length.
            self.data = file.read(X.nbytes)

    class Scanner(pickle._Unpickler):
        def find_class(self, module, name):
            return Wrapper if name == "NumpyArrayWrapper" else super().find_class(module, name)

    joblib.dump(X, file := io.BytesIO())
    file.seek(0)
    found = Scanner(file).load()
    assert (found.shape, found.dtype, found.data) == (X.shape, X.dtype, X.tobytes())
    assert found.numpy_array_alignment_bytes


def test_a_pickled_dtype_has_its_item_size_and_flags_at_5_and_7():
    """For sizing those arrays. An item size of -1 leaves it to the name, as in "f8"."""
    _, arguments, state = np.dtype(float).__reduce__()
    assert (arguments[0], state[5], state[7] & 1) == ("f8", -1, 0)
    assert np.dtype("U3").__reduce__()[2][5] == 12
    assert np.dtype(object).__reduce__()[2][7] & 1


def test_grpc_logs_execute_batch_error_as_cygrpc():
    """For keeping callers that hang up out of the server's log."""
    from grpc._cython import cygrpc

    assert issubclass(cygrpc.ExecuteBatchError, Exception)
    assert cygrpc._LOGGER.name == "grpc._cython.cygrpc"
