"""Opening a campaign file, and the scenarios that it names."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from relnav._inputs import checked_target, naming
from relnav._scenario import anchored, find, load_scenario
from relnav_analysis.campaign.plan import FORMAT_VERSION, CampaignFile, Case, Plan
from relnav_io.errors import InputError, suggestion
from relnav_io.files import check_version, read_yaml
from relnav_io.settings import merged, validate
from relnav_perception.camera.model import has_model


def _case(name: str, file: CampaignFile, path: Path, changes: Mapping[str, Any]) -> Case:
    world = file.scenarios[name]
    given = path.parent / world.scenario if Path(world.scenario).suffix else world.scenario
    own = merged(anchored(world.set, path.parent), changes)
    scenario, variants = load_scenario(given, own), {}
    target = checked_target(scenario, given, detected=False)
    is_mapped = target.is_unknown and file.source == "pixels"
    if not is_mapped and (file.source != "pixels" or not has_model(target, scenario.detector)):
        own = merged(own, {"filter.use_image": False})  # only the detector's source has images to follow
    if scenario.detector.model is None and not (target.marker_names or is_mapped):
        own = merged(own, {"camera.enabled": False})
    scenario = load_scenario(given, own)
    target = checked_target(scenario, given, simulated=True, detected=file.source == "pixels")
    for variant in world.variants or file.variants:
        if variant not in file.variants:
            raise InputError(f"no variant '{variant}'; {suggestion(variant, file.variants)}")
        with naming(f"variants.{variant}"):
            variants[variant] = load_scenario(
                given, merged(own, anchored({"filter": file.variants[variant]}, path.parent))
            )
            checked_target(variants[variant], given, detected=False)
    return Case(name, scenario, target, variants)


def load_plan(name: str, changes: Mapping[str, Any]) -> Plan:
    """A change whose key is a campaign's own, such as `source`, goes to the campaign; any other to each scenario."""
    path = find(name, "campaign")
    own = {key: value for key, value in changes.items() if key.partition(".")[0] in CampaignFile.model_fields}
    content = {**read_yaml(path), **{key: value for key, value in own.items() if "." not in key}}
    check_version(content.get("format_version", 1), FORMAT_VERSION, path)
    file = validate(CampaignFile, merged(content, {key: value for key, value in own.items() if "." in key}), path)
    cases = []
    for case in file.scenarios:
        with naming(f"{path}: scenarios.{case}"):
            cases.append(_case(case, file, path, {key: value for key, value in changes.items() if key not in own}))
    plan = Plan(path.stem, file, path.parent, cases)
    for label in (label for pair in file.comparisons for label in pair if label not in plan.labels):
        raise InputError(f"{path}: comparisons: no case '{label}'; {suggestion(label, plan.labels)}")
    return plan
