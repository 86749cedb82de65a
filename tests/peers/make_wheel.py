"""Writes a wheel of the package `greeting` into this folder. Argument: its version."""

import sys
from zipfile import ZipFile

version = sys.argv[1]
info = f"greeting-{version}.dist-info"
files = {
    "greeting.py": f'VERSION = "{version}"\n',
    f"{info}/METADATA": f"Metadata-Version: 2.1\nName: greeting\nVersion: {version}\n",
    f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
}
files[f"{info}/RECORD"] = "".join(f"{name},,\n" for name in [*files, f"{info}/RECORD"])
with ZipFile(f"greeting-{version}-py3-none-any.whl", "w") as wheel:
    for name, text in files.items():
        wheel.writestr(name, text)
