"""The picture on the manual's page about a policy of one's own, from the very code on that page."""

import re
from typing import Any

from experiments.common import ROOT, save, start, sweep_rows


def main() -> None:
    flags = start(__doc__)
    page = (ROOT / "docs/how-to/own-policy.md").read_text(encoding="utf-8").partition("own-policy.png")[0]
    names: dict[str, Any] = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    save(names["axes"].figure, flags.out / "own-policy", sweep_rows(names["gaps"]))


if __name__ == "__main__":
    main()
