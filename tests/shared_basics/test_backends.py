"""How results reach the parts above them."""

import subprocess
import sys

import pytest

from coinfect_jax import display, language
from coinfect_jax.support import backends


@pytest.mark.parametrize(
    ("part", "stand_in"), [(display, backends.display), (language, backends.language)]
)
def test_all_that_a_backend_lists_can_be_called(part, stand_in):
    assert part.__all__
    for name in part.__all__:
        assert getattr(stand_in, name).__name__ == name


def test_a_call_loads_only_the_file_of_its_function():
    script = (
        "import sys\n"
        "from coinfect_jax.support.backends import display\n"
        "assert 'coinfect_jax.display' not in sys.modules\n"
        "display.headed_table\n"
        "print(*(name for name in sys.modules if name.startswith('coinfect_jax.display.')))"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert loaded.split() == ["coinfect_jax.display.text"]
