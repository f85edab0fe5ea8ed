"""Which code is installed. The version number alone does not tell two checkouts apart."""

import functools
import hashlib
from pathlib import Path

# Those whose code ends up in a compiled program.
TRACED = ("jax", "jaxlib", "numpy", "diffrax", "equinox", "lineax", "optimistix", "optax", "numpyro")  # fmt: skip


@functools.cache
def source_digest() -> str:
    """Of this package's source. It is the same on every system, whatever Git does to line ends."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def versions(libraries: tuple[str, ...]) -> dict[str, str]:
    from importlib.metadata import version

    return {name: version(name) for name in libraries}
