"""An input's mapping: from their fields, lists and units to ours."""
