"""The measurement models: functions of named blocks, with their noise."""
