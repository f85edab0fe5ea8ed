"""A sweep's store can be copied to any system, and its variables keep the user's names."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, sir_by_scipy

import coinfect_jax as cj
from coinfect_jax.support.names import portable_names

PIECES = ["I", "i", "*", "_", ":", "\\", ".", " ", "con", "NUL", "é", "e\u0301", "x" * 59]


def suits_windows(name):
    is_device = name.split(".")[0].rstrip().upper() in ("CON", "NUL")
    return not (is_device or set(name) & set('<>:"/\\|?*') or name.endswith((".", " ")))


@given(
    st.lists(st.lists(st.sampled_from(PIECES), min_size=1, max_size=3).map("".join), unique=True)
)
def test_any_names_become_distinct_and_allowed(names):
    chosen = portable_names(names)
    assert len({name.lower() for name in chosen.values()}) == len(names)
    assert all(suits_windows(name) for name in chosen.values())


@pytest.mark.filterwarnings("ignore::coinfect_jax.CoinfectWarning")
def test_folders_are_portable_and_data_has_the_users_names(tmp_path):
    study = cj.load_study(ROOT / "tests/stored/d58016b/study.toml")
    for sweep in (cj.sweep_study(study), cj.sweep_study(study, tmp_path), cj.load_sweep(tmp_path)):
        exact = sir_by_scipy(np.array([20.0]), float(sweep.data["beta"][0]))[0]
        assert float(sweep.data["0.05 * I"][0, -1]) == pytest.approx(0.05 * exact[1], rel=1e-5)
        assert float(sweep.data["I"][0, -1]) == pytest.approx(exact[1], rel=1e-5)
        assert float(sweep.data["i"][0]) == pytest.approx(exact[3], rel=1e-5)
    plain = xr.open_zarr(tmp_path / "sweep.zarr", chunks=None)
    assert {"0.05 _ I", "I_", "i"} < set(plain) and plain["I_"].full_name == "I"
