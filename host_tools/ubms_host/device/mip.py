"""`package.json`, for micropython-lib's installer. `python -m ubms_host.device.mip` writes it afresh."""

import json

from ubms import VERSION
from ubms_host.device.bundle import sources
from ubms_host.shipped import FIRMWARE_SCRIPTS


def package_json() -> str:
    """The addresses are relative, so the file serves a local folder and any fork alike."""
    urls = ",\n".join(f"    {json.dumps([name, f'firmware/{name}'])}" for name in sources())
    return f'{{\n  "version": "{VERSION}",\n  "urls": [\n{urls}\n  ]\n}}\n'


if __name__ == "__main__":
    (FIRMWARE_SCRIPTS.parent / "package.json").write_text(package_json(), newline="\n")
