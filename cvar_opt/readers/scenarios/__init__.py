"""Another system's scenario and likelihood files, turned into a scenario set."""
