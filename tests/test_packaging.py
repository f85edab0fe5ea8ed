"""The built wheel, as a user's program and type checker meet it."""

import inspect
import json
import os
import re
import subprocess
import sys
import zipfile

import pytest
from support import ROOT, write

import coinfect_jax as cj

# Other packages are left unread, which saves a minute, but for the base classes in Equinox.
MYPY_CONFIG = """\
[mypy]
follow_imports = skip
ignore_missing_imports = True
[mypy-coinfect_jax.*,equinox.*]
follow_imports = silent
"""
MADE_BY_USERS = ("Schedule", "Report")  # the other classes are results and errors
RIGHT = """\
import coinfect_jax as cj
model: cj.Model = cj.load("tb_covid")
study: cj.Study = cj.load_study("study.toml")
posterior: cj.Posterior = cj.sample(study, draws=100, fit=cj.fit(study))
converged: bool = posterior.converged
version: str = cj.__version__
"""
WRONG = {
    'cj.sample(study, draws="many")': "arg-type",
    "cj.sample(study, drawz=100)": "call-arg",
    "cj.fit(model)": "arg-type",
    "cj.no_such_name": "attr-defined",
    "posterior.no_such_field": "attr-defined",
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder with the wheel unpacked in it."""
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT]
    subprocess.run(build, cwd=folder, check=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


def python(site, *arguments):
    """Runs Python with the wheel first on its path, and with none of JAX's settings."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_", "MYPY"))}
    return subprocess.run(
        [sys.executable, *arguments],
        cwd=site.parent,
        env=inherited | {"PYTHONPATH": str(site), "COINFECT_CACHE": str(site.parent / "cache")},
        capture_output=True,
        text=True,
    )


@pytest.fixture(scope="module")
def mypy_says(site):
    """What mypy says of each line of a user's program."""
    lines = [*RIGHT.splitlines(), *WRONG, *(f"reveal_type(cj.{name})" for name in cj.__all__)]
    write(site.parent / "program.py", "\n".join(lines))
    write(site.parent / "mypy.ini", MYPY_CONFIG)
    done = python(site, "-m", "mypy", "--verbose", "--cache-dir", os.devnull, "program.py")
    assert str(site / "coinfect_jax" / "__init__.pyi") in done.stderr, done.stderr[-2000:]
    said = dict.fromkeys(lines, "")
    for number, message in re.findall(r"^program\.py:(\d+): (.*)", done.stdout, re.M):
        said[lines[int(number) - 1]] += message
    return said


def test_the_wheel_holds_the_types_and_every_other_file_of_the_package(site):
    def files(root):
        paths = (root / "coinfect_jax").rglob("*")
        return {p.relative_to(root).as_posix() for p in paths if p.is_file() and p.suffix != ".pyc"}

    needed = [
        "py.typed",
        "__init__.pyi",
        *(f"language/builtin/{n}.toml" for n in cj.builtin_names()),
    ]
    assert files(site) >= {f"coinfect_jax/{name}" for name in needed}
    assert files(site) == files(ROOT)


def test_a_type_checker_accepts_a_right_program(mypy_says):
    assert [mypy_says[line] for line in RIGHT.splitlines() if mypy_says[line]] == []


@pytest.mark.parametrize(("line", "code"), WRONG.items())
def test_a_type_checker_finds_a_mistake(mypy_says, line, code):
    assert f"[{code}]" in mypy_says[line]


def test_a_type_checker_sees_every_public_name_with_its_signature(mypy_says):
    for name in cj.__all__:
        revealed, value = mypy_says[f"reveal_type(cj.{name})"], getattr(cj, name)
        assert re.match(r'note: Revealed type is "(def |Overload\()', revealed), (name, revealed)
        if inspect.isclass(value):
            assert f"-> {value.__module__}.{value.__name__}" in revealed, (name, revealed)
        if not inspect.isclass(value) or name in MADE_BY_USERS:
            for argument in inspect.signature(value).parameters.values():
                is_named = argument.kind is not argument.POSITIONAL_ONLY
                assert not is_named or re.search(rf"\b{argument.name}: ", revealed), (
                    name,
                    revealed,
                )


def test_help_imports_no_jax(site):
    done = python(site, "-X", "importtime", "-m", "coinfect_jax", "--help")
    imported = set(re.findall(r"\| +(\w+)[\w.]*$", done.stderr, re.M))
    assert done.returncode == 0 and "simulate" in done.stdout
    assert "typer" in imported and not imported & {"jax", "jaxlib"}


@pytest.mark.parametrize("modules", ["coinfect_jax, jax", "jax, coinfect_jax"])
def test_the_import_configures_jax_but_not_child_processes(site, modules):
    program = f"""
import subprocess, sys, {modules}
assert coinfect_jax.__file__.startswith({str(site)!r}) and jax.config.jax_enable_x64
subprocess.run([sys.executable, "-c", "import json, os; print(json.dumps(list(os.environ)))"])
"""
    done = python(site, "-c", program)
    assert done.returncode == 0, done.stderr
    settings = [name for name in json.loads(done.stdout) if name.startswith(("JAX_", "XLA_"))]
    assert settings == ["XLA_FLAGS"]  # XLA reads its options from the environment alone
