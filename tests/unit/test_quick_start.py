"""On a node, the core is imported from a zip."""

import subprocess
import sys
import zipfile

from support.frontends import REPO

IMPORTS = """
import sys
sys.path.append(sys.argv[1])
from core.quick_start import speed_up_imports
speed_up_imports()
import core.layer
sys.addaudithook(lambda event, details: event == "compile" and print("compiled", details[1]))
import core.layer.inner.part
print(core.layer.inner.__file__, core.layer.inner.part.__file__, sep="\\n")
"""


def test_each_file_is_compiled_once_and_keeps_its_name(tmp_path):
    with zipfile.ZipFile(tmp_path / "payload.zip", "w") as archive:
        archive.write(REPO / "plugins/module_utils/_quick_start.py", "core/quick_start.py")
        for name in ("__init__", "layer/__init__", "layer/inner/__init__", "layer/inner/part"):
            archive.writestr(f"core/{name}.py", "")

    output = subprocess.check_output([sys.executable, "-IS", "-c", IMPORTS, archive.filename], text=True)

    package, part = (f"{archive.filename}/core/layer/inner/{name}.py" for name in ("__init__", "part"))
    assert output.splitlines() == [f"compiled {package}", f"compiled {part}", package, part]
