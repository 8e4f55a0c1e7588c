"""A progress bar for long fits, shown only on a terminal."""

import sys
import time
from typing import Any

# A fit that ends within this many seconds shows nothing.
PATIENCE = 2.0


class Progress:
    """Counts passes over the data. tqdm is imported only once the fit has proved long."""

    def __init__(self, wanted: bool | None, unit: str = " passes", total: int | None = None) -> None:
        self.wanted = bool(sys.stderr and sys.stderr.isatty()) if wanted is None else wanted
        self.unit = unit
        self.total = total
        self.count = 0
        self.started = time.monotonic()
        self.bar: Any = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: object) -> None:
        if self.bar is not None:
            self.bar.close()
        self.wanted = False
        self.bar = None

    def note(self, text: str, steps: int = 0) -> None:
        self.count += steps
        if self.bar is None and self.wanted and time.monotonic() - self.started >= PATIENCE:
            from tqdm import tqdm

            self.bar = tqdm(desc="Fitting", unit=self.unit, total=self.total, leave=False, miniters=0, file=sys.stderr)
        if self.bar is not None:
            self.bar.set_postfix_str(text, refresh=False)
            self.bar.update(self.count - self.bar.n)

    def __call__(self, log_likelihood: float) -> None:
        if self.wanted:
            self.note(f"log-likelihood {log_likelihood:.10g}", 1)
