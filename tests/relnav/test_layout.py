"""The rules of the source's layout that the import linter cannot state."""

import re
from collections import Counter

from support import ROOT

MODULES = [path for path in (ROOT / "src").rglob("*.py") if path.name != "__init__.py"]


def test_the_estimator_and_the_tracker_name_no_kind_of_sensor():
    general = [path for path in MODULES if re.search(r"relnav_filter/(core|tracking)/", path.as_posix())]
    assert len(general) > 10
    assert [path.name for path in general if re.search("camera|lidar", path.read_text(), re.IGNORECASE)] == []


def test_no_folder_has_over_fifteen_modules():
    folder, count = Counter(path.parent for path in MODULES).most_common(1)[0]
    assert count <= 15, folder
