"""Kept machine code is reused where it may be, and never gives a wrong answer."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SIR, sir, sir_by_scipy, write

import coinfect_jax as cj
from coinfect_jax.support import cache, programs


@pytest.fixture
def folder(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("COINFECT_CACHE", str(tmp_path / "cache"))
        cache.turn_on()
        yield tmp_path / "cache/programs"
    cache.turn_on()


def scaled(factor, x):
    return factor * jnp.linalg.solve(jnp.eye(len(x)) * 2, x)


def as_a_new_command(factor, size=3):
    """A new `Program` has nothing in memory."""
    return programs.Program(scaled, 1)(factor, np.ones(size)).tolist()


def test_code_is_reused_only_for_the_same_structure_and_shapes(folder, compilations):
    assert as_a_new_command(2) == [1, 1, 1] and compilations
    compilations.clear()
    assert as_a_new_command(2) == [1, 1, 1] and not compilations
    assert as_a_new_command(4) == [2, 2, 2] and as_a_new_command(2, size=2) == [1, 1]
    assert len(list(folder.iterdir())) == 3


def test_other_versions_and_flags_do_not_share_code(folder, monkeypatch):
    as_a_new_command(2)
    monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"] + " ")
    as_a_new_command(2)
    monkeypatch.setattr(cache, "_installation", lambda: b"another processor")
    as_a_new_command(2)
    assert len(list(folder.iterdir())) == 3


@pytest.mark.parametrize("fault", ["cut short", "one byte", "another's code", "open to others"])
def test_a_file_that_cannot_be_trusted_is_rebuilt(fault, folder, compilations):
    as_a_new_command(4)
    (other,) = folder.iterdir()
    as_a_new_command(2)
    (path,) = set(folder.iterdir()) - {other}
    content = path.read_bytes()
    assert not (path.stat().st_mode | folder.stat().st_mode) & 0o077
    damaged = {
        "cut short": content[:-9],
        "one byte": content[:900] + bytes([content[900] ^ 1]) + content[901:],
        "another's code": other.read_bytes(),
    }
    path.write_bytes(damaged.get(fault, content))
    path.chmod(0o600 if fault in damaged else 0o666)
    compilations.clear()
    assert as_a_new_command(2) == [1, 1, 1] and compilations
    compilations.clear()
    assert as_a_new_command(2) == [1, 1, 1] and not compilations


def test_the_code_used_longest_ago_makes_room(folder, monkeypatch, compilations):
    as_a_new_command(2)
    (first,) = folder.iterdir()
    monkeypatch.setattr(cache, "MOST_BYTES", 2.5 * first.stat().st_size)
    as_a_new_command(4)
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    as_a_new_command(2)
    as_a_new_command(6)
    assert len(list(folder.iterdir())) == 2 and first.exists()


def test_only_our_own_files_count_and_are_removed(folder, monkeypatch):
    as_a_new_command(2)
    (first,) = folder.iterdir()
    size = first.stat().st_size
    monkeypatch.setattr(cache, "MOST_BYTES", 2.5 * size)
    names = ["thesis.pdf", "partial-results.csv", "a" * 64, "notes/draft.txt"]
    theirs = [write(folder / name, "x" * 3 * size) for name in names]
    abandoned = write(folder / f"{first.name}.x1y2.coinfect-partial", "x" * size)
    os.utime(abandoned, (0, 0))
    as_a_new_command(4)
    assert all(path.exists() for path in theirs)
    assert first.exists() and not abandoned.exists()


def test_a_folder_that_cannot_be_made_only_costs_time(folder):
    write(folder.parent, "a file")
    assert as_a_new_command(2) == [1, 1, 1]


def test_where_files_have_no_owner_only_the_users_profile_is_trusted(folder, monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr(cache, "_files_have_owners", lambda: False)
        patch.setattr(cache.Path, "home", lambda: tmp_path / "profile")
        with pytest.warns(cj.CoinfectWarning, match="other users may be able to write"):
            cache.turn_on()
        assert as_a_new_command(2) == [1, 1, 1] and not folder.exists()
        patch.setattr(cache.Path, "home", lambda: tmp_path)
        cache.turn_on()
        assert as_a_new_command(2) == [1, 1, 1] and folder.exists()


def test_a_python_rate_is_never_kept(folder):
    model = sir(flows={"recovery": ("I -> R", lambda v: v.gamma)})
    assert cj.simulate(model, [0, 10]).ok and not folder.exists()


def test_a_program_is_inlined_under_a_transformation():
    slope = jax.grad(lambda x: programs.Program(scaled, 1)(6, x).sum())(np.ones(2))
    assert slope.tolist() == [3, 3]


def test_commands_at_once_then_with_new_values_need_no_diffrax(tmp_path):
    def start(text, name):
        model = write(tmp_path / name, text)
        command = [sys.executable, "-X", "importtime", "-m", "coinfect_jax", "simulate", model]
        return subprocess.Popen(
            [*command, "--until", "30", "--every", "30", "--solver", "kvaerno5"],
            env=os.environ | {"COINFECT_CACHE": str(tmp_path / "cache")},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    first, second = (
        process.communicate()[0] for process in [start(SIR, "a.toml"), start(SIR, "b.toml")]
    )
    assert first == second != ""
    edited = SIR.replace("beta = 0.5", "beta = 0.7").replace("I = 10", "I = 20")
    out, imports = start(edited, "c.toml").communicate()
    last = [float(x) for x in out.split()[-1].split(",")[1:]]
    assert last == pytest.approx(sir_by_scipy([30], 0.7, start=(9980, 20, 0))[0, :3], rel=1e-5)
    assert "jaxlib" in imports and "diffrax" not in imports and "equinox" not in imports
