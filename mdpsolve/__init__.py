"""Markov decision processes on sparse matrices, with proven bounds.

The public names are listed in ``__init__.pyi``. They are imported on first use, which keeps
``import mdpsolve`` and ``mdpsolve --help`` instant.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
