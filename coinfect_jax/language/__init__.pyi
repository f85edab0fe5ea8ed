# What a `Model` may ask for through `support.backends`: to read a change, and to be written.

from .changes import changed as changed
from .populations import unpooled as unpooled
from .write import to_toml as to_toml
