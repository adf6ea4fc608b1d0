"""The sensors, as plug-ins of the filter. Each owns its blocks, its measurement models and its noise."""
