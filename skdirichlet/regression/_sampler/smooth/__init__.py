"""The steps of smooth effects: b = centre + own part."""
