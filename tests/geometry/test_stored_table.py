"""A table in a temporary file, against the same in memory."""

import pickle

import numpy as np
import pytest

import geonorm_dask as gn
from geonorm_dask.geometry.stored_table import StoredTable
from tests.support.grids import noise


def test_windows_of_windows_are_those_of_an_array():
    values, table = noise((300, 410)).astype("f4"), StoredTable.empty((300, 410))
    for part in (np.s_[150:, :], np.s_[:150, 77:], np.s_[:150, :77]):
        table[part] = values[part]
    np.testing.assert_array_equal(table, values)
    inner = table[100:999, 120:400][20:, :140]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(inner)), values[120:, 120:260], strict=True)


def test_a_missing_folder_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "none"))
    with pytest.raises(gn.GeonormError, match="TMPDIR"):
        StoredTable.empty((9, 9))
