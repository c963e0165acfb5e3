import numpy as np
import pytest
from sklearn import datasets

from gradcode.tasks import digits


@pytest.mark.parametrize("file_is_found", [True, False])
def test_the_digits_are_those_of_scikit_learn(monkeypatch, file_is_found):
    wanted = datasets.load_digits(return_X_y=True)
    if file_is_found:
        monkeypatch.delattr(datasets, "load_digits")
    else:
        monkeypatch.setattr(digits, "FILE", "elsewhere")
    for read, expected in zip(digits.read_digits(), wanted, strict=True):
        np.testing.assert_array_equal(read, expected, strict=True)
