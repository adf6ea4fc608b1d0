"""Run folders, metrics, reports and campaigns. Internal to relnav."""
