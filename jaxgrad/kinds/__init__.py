"""The kinds of model. Each has a folder, with all that is particular to it, and a `Kind` in its `kind.py`."""

import importlib
import pkgutil

for _folder in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_folder.name}.kind")
