"""Each name, argument, attribute, command and flag of each release still exists.

To pin a release, save the output of `python tests/interface.py` in `released/`. Never edit a file there.
"""

import json

import pytest
from interface import describe
from support import ROOT

RELEASES = sorted((ROOT / "tests/released").glob("*.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(scope="module")
def now():
    return describe()


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def assert_calls_still_work(old, new, name):
    """Old arguments keep their places and defaults, and new ones are optional."""
    positional = [argument for argument in old if argument[1] in POSITIONAL]
    assert new[: len(positional)] == positional, name
    assert [argument for argument in old if argument not in new] == [], name
    assert all(argument[2] is not None for argument in new if argument not in old), name


def test_functions_take_the_arguments_that_they_took(released, now):
    for name, arguments in released["functions"].items():
        assert_calls_still_work(arguments, now["functions"][name], name)


def test_classes_keep_their_attributes_and_methods(released, now):
    for name, members in released["classes"].items():
        assert members.keys() <= now["classes"][name].keys(), name
        for member, arguments in members.items():
            if arguments is not None:
                assert_calls_still_work(arguments, now["classes"][name][member], f"{name}.{member}")


@pytest.mark.parametrize("part", ["errors", "commands"])
def test_errors_keep_their_bases_and_commands_their_flags(part, released, now):
    for name, entries in released[part].items():
        assert set(entries) <= set(now[part][name]), name
