"""Multiple testing in group sequential trials: exact, deterministic and checkable.

The public names are listed in ``__init__.pyi`` and load on first use, so that a command
pays only for the libraries that it needs.
"""

from importlib import metadata

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = metadata.version("wpgsd-lab")
